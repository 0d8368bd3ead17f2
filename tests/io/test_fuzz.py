"""Damaged input gives a table or an InputError. BOUNDFIT_FUZZ multiplies the number of trials."""

import contextlib
import os
import random
import tomllib

import numpy as np
import pytest

from boundfit.errors import InputError
from boundfit.io import read_problem

TRIALS = 150 * int(os.environ.get("BOUNDFIT_FUZZ", "1"))
PIECES = [
    *(bytes([byte]) for byte in b"\n\n\r\t ,,;|\"'#%.-e019[]{}=\\:\0\xff"),
    *(
        text.encode()
        for text in ("\u2212", "\u201c", "\xa0", "NaN", "Total", "1e999", "9" * 30, '"""', "\n\n")
    ),
]
TABLES = [
    b'Run 4\n# rig\nt,u,"y, out"\ns,V,m\n0,1.5,2\n1,,3e1\n2,-1,4\n3,1,1\n4,2,2\nTotal,1,2\n',
    b"t;u;y\n01.02.2024 10:00;1,5;1.234,5\n01.02.2024 10:01;2;3\n01.02.2024 10:02;2;3\n",
    b"# t u y\n 0\t1.0D+00  2\n 1\t2 3\n\n 2 3 4\n",
    b"u\n1\n2\n",
    b"# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n# name: u\n# type: int8 matrix\n"
    b"# ndims: 2\n 2 1\n 1\n 2\n# name: t\n# type: range\n0 1 1\n# name: c\n# type: cell\n# rows: 1\n"
    b"# columns: 1\n# name: <cell-element>\n# type: matrix\n# rows: 2\n# columns: 3\n1 2 3\n4 5 6\n",
]
OPTIONS = [{}, {}, {"time": "t"}, {"columns": ("t", "u", "y")}, {"rows": (2, 3)}, {"missing": ("V", 1)}]
PROBLEM = (
    b'data = ["a.csv", \'b.csv\'] # two\nmodel = """y = a*u\\n"""\n[parameters]\na = [-1, inf]\n'
    b'[noise]\n"y" = { l2 = 1e-3, b.c = [] }\n'
)


def damaged(content, rng):
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(len(content) + 1)
        inserted = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), content[at - 9 : at]])
        content = content[:at] + inserted + content[at + rng.choice([0, 0, 1, 6]) :]
    return content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(len(TABLES)))
def test_damaged_tables(read, seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(TRIALS):
        with contextlib.suppress(InputError):
            table = read(damaged(TABLES[seed], rng), **rng.choice(OPTIONS))
            table.hint("absent")
            for name in table.names:
                values = table.column(name)
                assert not np.isinf(values).any()
                assert table.place(len(values) - 1).startswith("record.csv")
            accepted += 1
    assert accepted > TRIALS / 50


def test_damaged_problem_files_are_read_as_tomllib_reads_them(tmp_path):
    rng, path, compared = random.Random(0), tmp_path / "problem.toml", 0
    for _ in range(4 * TRIALS):
        path.write_bytes(content := damaged(PROBLEM, rng))
        try:
            expected = tomllib.loads(content.decode())
        except ValueError:
            with contextlib.suppress(InputError):
                read_problem(path)
        else:
            file = read_problem(path)
            assert repr(file.content | {"data": 0}) == repr(expected | {"data": 0}), content
            compared += 1
    assert compared > TRIALS / 10
