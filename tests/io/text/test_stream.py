"""The same bytes give the same samples as a file and as a stream."""

import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from boundfit import InputError
from boundfit.io import ReadOptions
from boundfit.io.text.stream import TextStream

ROWS = [(k, 0.5 * (k % 5), 1.25 + k) for k in range(30)]
SEGMENT = "\nChannels\t2\t\nSamples\t5\t5\n***End_of_Header***\nX_Value\tu\ty\n"
COLUMNS = {"columns": ("t", "u", "y")}


def table(header="t,u,y\n", row="{},{},{}\n", footer="", **inserted):
    """A keyword such as `at3` puts its text before that row, and `for3` in its place."""
    lines = (inserted.get(f"at{k}", "") + inserted.get(f"for{k}", row.format(*ROWS[k])) for k in range(30))
    return header + "".join(lines) + footer


def commas(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "plain": (table(), {}),
    "no header": (table(""), COLUMNS),
    "other names": (table("a,b,c\n"), COLUMNS),
    "alias": (table("t,u,Level (m)\n"), {"aliases": {"y": "Level (m)"}}),
    "spreadsheet errors": (table(for1="#N/A,#N/A,#N/A\n", for25="#N/A,#N/A,#N/A\n"), {}),
    "missing first": (table(for0="NaN,NaN,NaN\n", for1="1,,\n"), {}),
    "markers": (table(for3="3,ERR,-999\n"), {"missing": ("ERR", -999)}),
    "commented samples": (table(for2="#2,1,3.25\n", for26="% 26,0.5,27.25\n"), {}),
    "comments": (table("% rig 4\nt,u,y\n", at1="% valve\n", at9="// a, b\n", at25="! x\n# y\n"), {}),
    "commented header": (table("# t u y\n", "{} {} {}\n"), {}),
    "banner": (table("Sensor online\nFirmware 2.1\n\nt,u,y\n"), {}),
    "banner without a header": (table("Sensor online\n"), COLUMNS),
    "settings": (table("Rate,100\nGain,2.5\nRange,10\n\nt,u,y\n"), {}),
    "skipped": (table("1,2,3\n4,5,6\nt,u,y\n"), {"skip": 2}),
    "units": (table("t,u,y\ns,V,m/s\n"), {}),
    "decimal commas": (commas(table()), {}),
    "decimal commas that may be thousands": (commas(table(for0="0,1.125,2.375\n", for9="9,1.500,2\n")), {}),
    "decimal commas after whole numbers": (
        commas(table(row="{0},{0},{0}\n", for25="25,0.5,1\n26,1.250,1\n")),
        {},
    ),
    "declared delimiter": ("sep=;\n" + commas(table()), {}),
    "tabs": (table().replace(",", "\t"), {}),
    "bars": (table().replace(",", "|"), {}),
    "trailing delimiters": (table().replace("\n", ",\n"), {}),
    "quotes": (table('"t","u","y"\n', '"{}","{}","{}"\n'), {}),
    "a cell of two lines": (table("n,t,u,y\n", "ok,{},{},{}\n", for7='"one\ntwo",7,1,2\n'), {}),
    "blank lines": (table(at2="\n", at9="\n\n", footer="\n\n"), {}),
    "empty rows": (table(for2=",,\n", for12=",,\n", at15=",,\n", for20="\n"), {}),
    "footer": (table(footer="Total,30,472.5\nEnd of log\n"), {}),
    "half a last line": (table(footer="30,0"), {}),
    "no last line end": (table().rstrip(), {}),
    "padding": (table(footer="\0\0\x1a"), {}),
    "serial monitor": (table("", "12:00:{0:02}.100 -> {0},{1},{2}\n"), COLUMNS),
    "labelled": (table("ready\n", "t:{},u:{},y:{}\n"), {}),
    "LabVIEW segments": (
        table("LabVIEW Measurement\t\n" + SEGMENT, "\t{1}\t{2}\n", at2=SEGMENT, at25=SEGMENT),
        {},
    ),
    "code page": (table("t,u,T °C\n").encode("cp1252"), {"aliases": {"y": "T °C"}}),
    "stated code page": (
        table("t,u,Ток\n").encode("cp1251"),
        {"aliases": {"y": "Ток"}, "encoding": "cp1251"},
    ),
    **{repr(end): (table(at4="\n").replace("\n", end), {}) for end in ("\r", "\r\n", "\r\r\n")},
    **{
        name: (table().replace("\n", "\r\n").encode(name), {})
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
}


def streamed(chunks, notes=None, **options):
    tell = (notes if notes is not None else []).append
    return TextStream(["u", "y"], ReadOptions(**options), "record.csv", tell).read(chunks)


@pytest.mark.parametrize("name", FORMS)
def test_a_stream_reads_as_a_file_does(read, name):
    content, options = FORMS[name]
    data, file = content if isinstance(content, bytes) else content.encode(), read(content, **options)
    expected = np.column_stack(list(file.columns(["u", "y"]).values()))
    found = list(streamed((data[k : k + 1] for k in range(len(data))), **options))
    assert_array_equal([list(each.values.values()) for each in found], expected)
    assert [f"record.csv, line {each.line}" for each in found] == [file.place(k) for k in range(len(found))]


@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r", "utf-8"), ("\r\n", "utf-16-le")])
def test_each_sample_is_handed_on_before_the_next_line_is_asked_for(end, encoding):
    lines, sent = table("Ready\nt,u,y\n", for3="#N/A,#N/A,#N/A\n", for24="#24,2,3\n").splitlines(), []

    def chunks():
        for line in lines:
            sent.append(line)
            yield (line + end).encode(encoding)

    assert [(each.line, len(sent)) for each in streamed(chunks())] == [(k, k) for k in range(3, 33)]


def test_a_line_that_a_file_would_be_refused_for_is_handed_on_with_its_fault():
    notes, content = (
        [],
        table("Rig 4\nt,u,y\n", footer="Done\n", for5="5,x,1\n", at9="restart\n", for12="12,1\n"),
    )
    found = {each.line: each.values for each in streamed([content.encode()], notes)}
    assert [line for line, values in found.items() if isinstance(values, InputError)] == [8, 12, 16]
    assert "line 8, column 'u': 'x' is not a number" in str(found[8])
    assert ["line 1: skipped as a title" in notes[0], "line 34: skipped as a footer" in notes[1]] == [
        True
    ] * 2


def test_the_noise_of_a_serial_port_spoils_only_its_own_lines():
    found = [each.values for each in streamed([b"\0\xf8\x80 boot\nu,y\n1,2\n3\0,4\n5,6\n"])]
    assert [isinstance(values, InputError) for values in found] == [False, True, False]


def test_only_a_last_line_without_its_end_is_not_whole():
    assert [each.is_whole for each in streamed([b"u,y\n1,2\n3,4"])] == [True, False]


def test_a_wrong_header_is_refused_without_waiting_for_the_end():
    def chunks():
        yield b"u,z\n"
        for _ in range(10):
            yield b"1,2\n"
        pytest.fail("the stream was read on")

    with pytest.raises(InputError, match="no column 'y'"):
        list(streamed(chunks()))


def test_times_are_handed_on_as_numbers_or_as_written():
    (first,) = streamed([b"t;u;y\n0,5;1;2\n"], time="t")
    assert first.values == {"t": 0.5, "u": 1, "y": 2}
    first, _, third = streamed([b"12:00:00.100 -> u:1,y:2\n" * 2 + b"#3\t4\n"], time="timestamp")
    assert first.values["timestamp"] == "12:00:00.100"
    assert math.isnan(third.values["timestamp"])
