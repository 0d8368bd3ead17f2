"""The compiled path must agree with Python's `float` and with the general reader."""

import math
import random
import struct
from decimal import Decimal, localcontext

import pytest

from boundfit.errors import InputError
from boundfit.io.text import reader as text
from boundfit.io.text import scanning


def spellings(rng):
    value = struct.unpack("d", rng.randbytes(8))[0] if rng.random() < 0.3 else rng.gauss(0, 1)
    if not abs(value) < 1e308:
        return []
    with localcontext(prec=800):
        midpoint = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
        near_ties = [f"{midpoint:.{digits}e}" for digits in (16, 17, 18, 19, 25, 60)]
    return [
        repr(value),
        f"{value:.18e}",
        f"{value:.6e}",
        str(rng.getrandbits(rng.randint(1, 80))),
        *near_ties,
    ]


def test_numbers_are_rounded_correctly(read, monkeypatch):
    monkeypatch.setattr(text, "SCAN_FROM", 0)
    scan, grids = scanning.scan, []
    monkeypatch.setattr(scanning, "scan", lambda *given: grids.append(scan(*given)) or grids[-1])
    rng = random.Random(0)
    cells = ["0.5", "-0.0", "5e-324", "1.7976931348623157e308", "9007199254740993", "1e23", "0e99", "1e22"]
    cells += [cell for _ in range(3000) for cell in spellings(rng)]
    values = read("t,y\n" + "".join(f"1,{cell}\n" for cell in cells)).column("y")
    assert [value.hex() for value in values.tolist()] == [float(cell).hex() for cell in cells]
    assert sum(map(math.isfinite, grids[0].scanned[1])) > len(cells) / 3


ODD_CELLS = (
    *(
        "",
        " ",
        "NaN",
        "NA",
        "nap",
        "#N/A",
        "x",
        "1e",
        "1e5",
        "1D-3",
        "+.5",
        "5.",
        "-",
        "inf",
        "1e999",
        "TRUE",
    ),
    *(
        '"2"',
        '""',
        '" 3"',
        '"a',
        'b"',
        '"a b"',
        '"1"2',
        " 4 ",
        "1 2",
        "\u22121",
        "1\xa02",
        "\t",
        "1,5",
        "1.5",
    ),
    *("1,234", "1.234", "1.234.567", "# c", "Total", "12:00", "0x10", "1-2"),
)
ODD_LINES = ("", "  ", "# note", "#1{0}2{0}3", "{0}{0}", "1{0}2", "1{0}2{0}3{0}4", "a{0}b{0}c", "Sum{0}2{0}3")


def outcome(read, content):
    try:
        table = read(content)
    except InputError as error:
        return str(error)
    found = [table.notes]
    for name in "abc":
        try:
            values = table.column(name)
            found.append((values.tobytes(), table.place(len(values) - 1)))
        except InputError:
            found.append(None)
    return found


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_both_paths_give_the_same_table(read, monkeypatch, delimiter, mark):
    rng = random.Random(delimiter)
    for _ in range(100):
        rows = [[f"{rng.gauss(0, 9):.2f}".replace(".", mark) for _ in range(3)] for _ in range(8)]
        for _ in range(rng.randint(0, 3)):
            rng.choice(rows)[rng.randrange(3)] = rng.choice(ODD_CELLS)
        lines = [delimiter.join(row) for row in rows]
        if rng.random() < 0.4:
            lines.insert(rng.randint(0, 8), rng.choice(ODD_LINES).format(delimiter))
        content = "\n".join([delimiter.join("abc"), *lines]) + rng.choice(["", "\n"])
        monkeypatch.setattr(text, "SCAN_FROM", math.inf)
        expected = outcome(read, content)
        monkeypatch.setattr(text, "SCAN_FROM", 0)
        assert outcome(read, content) == expected, content


@pytest.mark.parametrize("late", ["1.000", "1,000"])
def test_mark_that_first_appears_far_down_is_not_guessed(read, monkeypatch, late):
    monkeypatch.setattr(text, "SCAN_FROM", 0)
    table = read("u\ty\n" + "1\t987\n" * 600 + f"2\t{late}\n")
    assert table.column("u").tolist() == [1] * 600 + [2]
    with pytest.raises(InputError, match=r"line 602.*may be 1 or 1000"):
        table.column("y")
