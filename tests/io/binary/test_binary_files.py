"""MATLAB, Octave, NumPy and Excel files."""

import datetime
import gzip
import io
import os
import re
import struct
import sys
import zipfile
from math import nan

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from boundfit.errors import InputError
from boundfit.io import files

U, Y = np.array([1.5, -2, 0.25]), np.array([10, 20, 30], dtype=np.int16)
MATRIX = np.column_stack([U, Y])


def saved(save, *arguments, **keywords):
    stream = io.BytesIO()
    save(stream, *arguments, **keywords)
    return stream.getvalue()


def mat(variables, **keywords):
    return saved(scipy.io.savemat, variables, **keywords)


def mat73(fill):
    """An HDF5 file behind MATLAB's header. `fill` gets the file and a function that adds a variable."""
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:

        def add(name, values, kind="double", **attributes):
            node = file.create_dataset(name, data=np.atleast_2d(values).T)
            node.attrs.update({"MATLAB_class": np.bytes_(kind), **attributes})
            return node

        fill(file, add)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + stream.getvalue()[128:]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


TABLE = [["u", "y"], *MATRIX.tolist()]
OCTAVE = """# Created by Octave 8.4.0
# name: title
# type: string
# elements: 1
# length: 3
rig


# name: run
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: u
# type: matrix
# rows: 1
# columns: 3
 1.5 -2 0.25


# name: y
# type: int16 matrix
# ndims: 2
 3 1
  10
  20
  30


# name: t
# type: double_range
# base, limit, increment
0 0.3 0.1


# name: M
# type: matrix
# rows: 3
# columns: 2
 1.5 10
 -2 20
 0.25 30
"""
RECORDS = {
    "version 4": (mat({"u": U, "y": Y}, format="4"), {}),
    "version 5, row and column": (mat({"u": U[None], "y": Y[:, None], "other": np.ones(7), "name": "a"}), {}),
    "version 7": (mat({"u": U, "y": Y, "Ts": 0.1, "cube": np.ones((2, 2, 2))}, do_compression=True), {}),
    "struct": (mat({"run": {"u": U, "out": {"y": Y}, "notes": np.array(["a", 1], dtype=object)}}), {}),
    "one of two structs": (mat({"a": {"u": Y, "y": U}, "b": {"u": U, "y": Y}}), {"variable": "b"}),
    "struct array": (mat({"s": np.rec.fromarrays([U, Y], names="u,y")}), {}),
    "tall matrix": (mat({"M": MATRIX, "t": np.arange(2)}), {"columns": ("u", "y")}),
    "wide matrix": (mat({"M": MATRIX.T}), {"columns": ("u", "y")}),
    "one of two matrices": (mat({"A": -MATRIX, "B": MATRIX}), {"columns": ("u", "y"), "variable": "B"}),
    "aliases into a matrix": (mat({"M": MATRIX}), {"aliases": {"u": "M(:,1)", "y": "M(:, 2)"}}),
    "version 7.3": (
        mat73(lambda _, add: (add("run/u", U), add("y", Y, "int16"), add("n", [97], "char"))),
        {},
    ),
    "version 7.3 matrix": (mat73(lambda _, add: add("M", MATRIX)), {"columns": ("u", "y")}),
    "Octave": (OCTAVE, {}),
    "Octave matrix": (OCTAVE, {"columns": ("u", "y"), "variable": "M"}),
    "npy": (saved(np.save, np.asfortranarray(MATRIX.astype(">f4"))), {"columns": ("u", "y")}),
    "structured npy": (saved(np.save, np.rec.fromarrays([U, Y], names="u,y")), {}),
    "npz": (saved(np.savez_compressed, u=U, y=Y, settings=np.array({}, dtype=object)), {}),
    "workbook": (workbook(data=TABLE), {}),
    "headerless workbook": (workbook(data=[[None, *row] for row in TABLE[1:]]), {"columns": ("u", "y")}),
    "one of two sheets": (workbook(a=[["u", "y"], [0, 0]], b=TABLE), {"sheet": "B"}),
    "sheet by position": (workbook(a=[["u", "y"], [0, 0]], b=TABLE), {"sheet": 2}),
    "decorated workbook": (
        workbook(
            about=[["Setting", "Value"], ["Rate", 100]],
            data=[
                ["Rig 4"],
                [],
                [None, "day", "U", "Y "],
                [None, None, "V", "mm"],
                [None, datetime.date(2024, 1, 1), 1.5, "10"],
                [None, datetime.date(2024, 1, 2), "-2", 20],
                [None, datetime.date(2024, 1, 3), "0,25", 30],
                [],
                [None, "Total", -0.25, 60],
            ],
        ),
        {"time": "day"},
    ),
}


@pytest.mark.parametrize("name", RECORDS)
def test_record_is_read(read, name):
    content, options = RECORDS[name]
    columns = read(content, "record", **options).columns("uy")
    assert_array_equal(columns["u"], U)
    assert_array_equal(columns["y"], Y)
    assert columns["y"].dtype == np.float64


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def mat_with_object(name, kind):
    """An instance of a classdef class: array class 17, three names, and the numbers that refer to it."""
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    reference = mat({"r": np.arange(6, dtype=np.uint32)})[128:]
    return mat({}) + element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    return saved(book.save)


def huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 2)}
    return saved(np.lib.format.write_array_header_1_0, header)


def linked(file, add):
    add("u", U)
    file["y"] = h5py.ExternalLink("other.mat", "/y")


REFUSED = {
    "lengths": (mat({"u": U, "y": np.ones(4)}), {}, "u has 3, y has 4"),
    "two structs": (mat({"a": {"u": U}, "b": {"u": U}}), {}, r"any of 'a\.u', 'b\.u'"),
    "two matrices": (mat({"A": MATRIX, "B": MATRIX}), {"columns": ("u", "y")}, r"format\.variable"),
    "unnamed matrix": (mat({"M": MATRIX}), {}, "Name the columns of 'M'"),
    "matrix as signal": (mat({"u": MATRIX}), {}, "3 by 2 array"),
    "wrong variable": (mat({"data": MATRIX}), {"variable": "dat"}, "Did you mean 'data'"),
    "complex": (mat({"u": U + 1j}), {}, "complex"),
    "text": (mat({"u": "123", "y": Y}), {}, "is text"),
    "object": (mat_with_object("log", "table"), {}, r"writetable\(log"),
    "7.3 object": (mat73(lambda _, add: add("z", [1, 2], "iddata")), {}, r"z\.InputData"),
    "7.3 text": (mat73(lambda _, add: (add("u", [49, 50], "char"), add("y", Y))), {}, "is text"),
    "7.3 empty": (mat73(lambda _, add: (add("u", [0, 0], MATLAB_empty=1), add("y", Y))), {}, "no values"),
    "7.3 link": (mat73(linked), {}, "another file"),
    "cut MATLAB file": (mat({"u": U, "y": Y})[:-12], {}, "cannot be read as a MATLAB file"),
    "unknown type code": (
        mat({"u": U}).replace(element(9, U.tobytes()), element(99, U.tobytes())),
        {},
        "damaged",
    ),
    "cut Octave file": (OCTAVE[:-9], {}, "line 36: 'M' has 4 values, not 6"),
    "huge range": (OCTAVE.replace("0 0.3 0.1", "0 1e15 1"), {}, "limit"),
    "npy without names": (saved(np.save, MATRIX), {}, "columns"),
    "npy that overstates": (huge_npy(), {}, "cut short"),
    "like sheets": (workbook(a=TABLE, b=TABLE), {}, "sheet = 'a'"),
    "wrong sheet": (workbook(first=TABLE), {"sheet": "frist"}, "Did you mean 'first'"),
    "uncomputed formulas": (workbook(a=[["u", "y"], ["=1", "=2"]]), {}, "formulas"),
    "bad cell": (workbook(a=[["t"], *TABLE, [1, "x"], [1, 2]]), {}, "row 6, column 'y'"),
    "far cell": (far_cell(), {}, "stray cells"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_the_cause(read, name):
    content, options, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(content, "record", **options).columns("uy")


def test_octave_range_includes_its_end(read):
    assert read(OCTAVE).column("t") == pytest.approx([0, 0.1, 0.2, 0.3])


def test_empty_cells_and_rows_of_a_sheet_are_gaps(read):
    table = read(workbook(a=[["u", "y"], [1, None], [], [3, "#N/A"], [4, 1.234]]))
    assert_array_equal(table.column("u"), [1, nan, 3, 4])
    assert_array_equal(table.column("y"), [nan, nan, nan, 1.234])


def test_charts_and_hidden_sheets_are_passed_over(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(old=[["u", "y"], [0, 0]], data=TABLE)))
    book["old"].sheet_state, book.active = "hidden", 1
    book.create_chartsheet("plot").add_chart(openpyxl.chart.LineChart())
    assert_array_equal(read(saved(book.save)).column("u"), U)


def test_pickles_are_never_loaded(read, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    array = np.array([MakesFolder()], dtype=object)
    for content in (saved(np.save, array), saved(np.savez, u=array, y=Y), array.dumps()):
        with pytest.raises(InputError, match="never loaded"):
            read(content).column("u")
    assert not (tmp_path / "ran").exists()


def zipped(name, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


def test_size_limit_holds_for_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 100_000)
    zeros = np.zeros(20_000)
    for content in (
        bytes(100_001),
        gzip.compress(zeros.tobytes()) + gzip.compress(b"1"),
        saved(np.savez_compressed, u=zeros),
        mat({"u": zeros}, do_compression=True),
        mat73(lambda file, _: file.create_dataset("u", shape=(10**6,), dtype=float, chunks=True)),
        zipped("xl/workbook.xml", zeros.tobytes()),
    ):
        with pytest.raises(InputError, match="larger than the limit"):
            read(content)


@pytest.mark.parametrize(
    ("module", "record", "extra"),
    [("h5py", "version 7.3", "matlab"), ("python_calamine", "workbook", "excel")],
)
def test_missing_extra_names_its_install_command(read, monkeypatch, module, record, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read(RECORDS[record][0])


def octave_entry(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n"


WRONG_U = octave_entry("u", "matrix", "# rows: 1\n# columns: 3\n 7 8 9")
HANDLE = "@<anonymous>\n@(k) k * u\n# length: 1\n"
PARENTS = "# subtype: scopedfunction\nf\n# rows: 1\n# columns: 1\n" + octave_entry(
    "<cell-element>", "string", "# elements: 1\n# length: 1\ng"
)


@pytest.mark.parametrize(
    "extra",
    [
        octave_entry("f", "function handle", HANDLE + WRONG_U),
        octave_entry("f", "function handle", HANDLE + octave_entry("g", "function handle", HANDLE + WRONG_U)),
        octave_entry(
            "s", "scalar struct", "# length: 2\n" + octave_entry("f", "function handle", PARENTS) + WRONG_U
        ),
    ],
)
def test_the_parts_of_an_octave_handle_replace_no_variable(read, extra):
    real = octave_entry("u", "matrix", "# rows: 1\n# columns: 3\n 1.5 -2 0.25")
    table = read(real + extra + octave_entry("y", "matrix", "# rows: 1\n# columns: 3\n 10 20 30"))
    assert_array_equal(table.column("u"), U)
    assert_array_equal(table.column("y"), Y)


def test_a_logged_signal_is_found_by_its_label(read):
    def fill(_, add):
        add("log/values", U)
        add("log/label", np.array([ord(letter) for letter in "flow"], np.uint16), "char")

    label = octave_entry("label", "string", "# elements: 1\n# length: 4\nflow")
    values = octave_entry("values", "matrix", "# rows: 1\n# columns: 3\n 1.5 -2 0.25")
    for content in (mat73(fill), octave_entry("log", "scalar struct", "# length: 2\n" + values + label)):
        assert_array_equal(read(content).column("flow"), U)


def open_document(rows):
    """Each cell is a number, or the attributes and content of its element."""
    body = ""
    for row in rows:
        cells = (c if isinstance(c, str) else f'office:value-type="float" office:value="{c}">' for c in row)
        content = "".join(f"<table:table-cell {cell}</table:table-cell>" for cell in cells)
        body += f"<table:table-row>{content}</table:table-row>"
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="a">{body}</table:table>'
            "</office:document-content>",
        )
    return stream.getvalue()


def test_first_and_last_rows_of_errors_are_samples(read):
    error = (
        'office:value-type="string" office:string-value="" calcext:value-type="error"><text:p>#N/A</text:p>'
    )
    names = [f'office:value-type="string"><text:p>{name}</text:p>' for name in "uy"]
    for content in (
        workbook(notes=[["none"]], a=[TABLE[0], ["#N/A"] * 2, *TABLE[1:], ["#N/A", "#VALUE!"]]),
        open_document([names, [error] * 2, *TABLE[1:], [error] * 2]),
        "u,y\n#N/A,#N/A\n1.5,10\n-2,20\n0.25,30\n#N/A,#N/A\n",
    ):
        assert_array_equal(read(content).column("u"), [nan, *U, nan])


def test_merged_samples_draw_a_note_and_a_merged_title_none(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(a=[["Rig"], *TABLE])))
    book["a"].merge_cells("A1:B1")
    assert "merged" not in " ".join(read(saved(book.save)).notes)
    book["a"].merge_cells("A3:A4")
    table = read(saved(book.save))
    assert "row 3, column 1: merged cells" in " ".join(table.notes)
    assert_array_equal(table.column("u"), [1.5, nan, 0.25])


@pytest.mark.parametrize(("stored", "value"), [("<v/>", nan), ("<v>0</v>", nan), ("<v>7</v>", 7)])
def test_a_formula_that_was_never_computed_is_missing_with_a_note(read, stored, value):
    source = zipfile.ZipFile(io.BytesIO(workbook(a=[["u", "y", "z"], [1, 2], [3, 4], [5, "=A4+2", "=B4"]])))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", stored.encode(), source.read(name)))
    table = read(stream.getvalue())
    assert_array_equal(table.column("y"), [2, 4, value])
    assert ("row 4, column 2 (and 1 more): a formula without" in " ".join(table.notes)) == (value != 7)
    if value != 7:
        with pytest.raises(InputError, match="formulas without a stored value"):
            table.column("z")


@pytest.mark.parametrize("rate", [128, 300, 400, 800])
def test_times_that_a_workbook_rounds_draw_no_note(read, rate):
    start = datetime.datetime(2024, 5, 1, 9)
    rows = [[start + datetime.timedelta(seconds=k / rate), k % 7] for k in range(80)]
    assert read(workbook(a=[["t", "y"], *rows]), time="t").notes == ()
    lossy = read(workbook(a=[["t", "y"], *rows[:40], *rows[41:]]), time="t")
    words, count = ("uneven", 79) if rate == 800 else ("a gap", 80)  # at 800 Hz, rounding hides the place
    assert (words in lossy.notes[0], len(lossy.column("y"))) == (True, count)
