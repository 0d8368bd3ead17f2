"""Text tables. Unless a test says otherwise, u is 1.5, -2, 0.25 and y is 10, 20.5, 30."""

import gzip
import subprocess
import sys
from math import nan

import pytest
from numpy.testing import assert_array_equal

from boundfit.errors import InputError

U, Y = [1.5, -2, 0.25], [10, 20.5, 30]
ROWS = "1.5,10\n-2,20.5\n0.25,30\n"
CLEAN = "u,y\n" + ROWS
SPACED = ROWS.replace(",", " ")

ORDINARY = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "bare CR": CLEAN.replace("\n", "\r").strip(),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "DOS end mark": CLEAN + "\x1a",
    "zero padding": CLEAN + "\0" * 64,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": "u,y\n°C,µm\n".encode("cp1252") + ROWS.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas, quoted": 'u,y\n"1,5",10\n-2,"20,5"\n"0,25",30\n',
    "declared delimiter": "sep=~\n" + CLEAN.replace(",", "~"),
    "Markdown": "| u | y |\n|---|---|\n| 1.5 | 10 |\n| -2 | 20.5 |\n| 0.25 | 30 |\n",
    "space after comma": CLEAN.replace(",", ", "),
    "aligning tabs": "u\t\ty\n1.5\t\t10\n-2.00000000\t20.5\n0.25\t\t30\n",
    "hard spaces": CLEAN.replace(",", "\xa0"),
    "quoted header, trailing comma": '"u","y","Ts",\r\n1.5,10,4,\r\n-2,20.5,,\r\n0.25,30,,\r\n\r\n',
    "short rows under a constant": "u,y,Ts\n1.5,10,4\n-2,20.5\n0.25,30\n",
    "trailing comma in rows only": "u,y\n" + ROWS.replace("\n", ",\n"),
    "case and spaces": " U , Y \n" + ROWS,
    "title of two parts": "Dryer test, run 3\n" + CLEAN,
    "padded title": "Dryer test,\n,\n" + CLEAN + ",\n,\n",
    "settings": "Operator,Kim\nSample rate,100\nGain,2\n\n" + CLEAN,
    "settings above labels": "Rate,100,5\n\nname,u,y\nA,1.5,10\nB,-2,20.5\nC,0.25,30\n",
    "units": "u,y\nV,m/s\n" + ROWS,
    "unknown units": "u,y\nfurlongs,firkins\n" + ROWS,
    "units with a one": "u,y\n1,V\n" + ROWS,
    "units as dashes": "u,y\n-,-\n" + ROWS,
    "logger header": '"TOA5","site","CR1000"\n"TIMESTAMP","u","y"\n"TS","mV","Deg C"\n"","Avg","Avg"\n'
    '"2024-01-01 00:00:00",1.5,10\n"2024-01-01 00:00:01",-2,20.5\n"2024-01-01 00:00:02",0.25,30\n',
    "oscilloscope": "X,u,y,Start,Step,\nSequence,Volt,Volt,-6e-3,1e-5\n0,1.5,10,\n1,-2,20.5,\n2,0.25,30,\n",
    "comments": "# rig 4, 1 2\nu,y\n% warm\n1.5,10\n# valve 2 opened, 3 s\n-2,20.5 # noisy\n0.25,30\n# end\n",
    "LabVIEW": "LabVIEW Measurement\t\nChannels\t2\t\t\nSamples\t3\t3\t\nX0\t0\t0\nDelta_X\t0.1\t0.1\n"
    "***End_of_Header***\t\t\t\nX_Value\tu\ty\tComment\n\t1.5\t10\n\t-2\t20.5\n\t0.25\t30\n",
    "event labels": "event,u,y\n,1.5,10\n,-2,20.5\nstop,0.25,30\n,0,0\n,0,0\n,0,0\n",
    "name on two lines": '"Time\n(s)",u,y\n0,1.5,10\n1,-2,20.5\n2,0.25,30\n',
    "commented header": "# made by savetxt\n# u y\n" + SPACED,
    "commented header, commas": "# u,y\n" + ROWS,
    "index named #": "#,u,y\n1,1.5,10\n2,-2,20.5\n3,0.25,30\n",
    "labels with #": "id,u,y\n#1,1.5,10\nB,-2,20.5\nC,0.25,30\n",
    "unnamed index": ",u,y\n0,1.5,10\n1,-2,20.5\n2,0.25,30\n",
    "R row names": '"u" "y"\n"1" 1.5 10\n"2" -2 20.5\n"3" 0.25 30\n',
    "printed frame": "      u     y\n0  1.50  10.0\n1 -2.00  20.5\n2  0.25  30.0\n",
    "date and clock": "time u y\n1.2.2024 10:00 1.5 10\n1.2.2024 10:01 -2 20.5\n1.2.2024 10:02 0.25 30\n",
    "names with units": "Time (s) u y\n0 1.5 10\n1 -2 20.5\n2 0.25 30\n",
    "names with spaces": "Run time  u  y\n0 1.5 10\n1 -2 20.5\n2 0.25 30\n",
    "remarks": "u y\n1.5 10 # run 2\n-2 20.5\n0.25 30\n",
    "text with numbers": "name\tu\ty\nrun 1\t1.5\t10\nrun 2\t-2\t20.5\nrun 3\t0.25\t30\n",
    "quoted delimiters": 'note,u,y\n"a, b",1.5,10\n"say ""hi""",-2,20.5\n"two\nlines",0.25,30\n',
    "ditto marks": 'note,u,y\nopen,1.5,10\n",-2,20.5\n",0.25,30\n',
    "bad cell in an unused column": "u,x,y\n1.5,1,10\n-2,ERR,20.5\n0.25,3,30\n",
    "blank lines": "\nu,y\n\n1.5,10\n\n-2,20.5\n0.25,30\n\n",
    "spacer that the clock confirms": "t,u,y\n0,1.5,10\n,,\n1,-2,20.5\n2,0.25,30\n3,0,0\n",
    "totals": "id,u,y\nA,1.5,10\nB,-2,20.5\nC,0.25,30\nTotal,-0.25,60.5\nMean,-0.08,20.2\n",
    "footer": CLEAN + "\n(3 rows)\nExported by Kim\n",
    "row count": "u y\n" + SPACED + "3 rows\n",
    "half a last line": CLEAN + "0.7",
    "Fortran": "u y\n0.15D+01 1.0d1\n-.2E+001 +20.5\n2.5D-01 30.\n",
    "Unicode minus": CLEAN.replace("-", "\u2212"),
    "report above the data": "Study 7\n\nData:   1 Response (y)\n   3 Observations\n\n  B0  -0.26  0.23\n"
    "  R-Squared  0.99\nResidual  34  26.6  0.78\n   \nData:   u    y\n" + SPACED + "     \n",
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_file_reads_as_the_clean_one(read, name):
    table = read(ORDINARY[name], rows=(1, 3) if name.startswith(("spacer", "event")) else None)
    assert table.column("u").tolist() == U
    assert table.column("y").tolist() == Y


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        ROWS.replace(",", ";").replace(".", ","),
        ROWS.replace(",", " ").replace(".", ","),
        "   1.5e+00\t   1.0e+01\t\n  -2.0e+00\t   2.05e+01\t\n   2.5e-01\t   3.0e+01\t\n",
        "Sample rate,100\n" + ROWS,
        ROWS.replace("\n", ",ok\n"),
        CLEAN,
        "input,output\n" + ROWS,
    ],
)
def test_columns_names_a_table(read, content):
    table = read(content, columns=("u", "y"))
    assert table.column("u").tolist() == U
    assert table.column("y").tolist() == Y


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("u,y\n1,\n2,5\n3,NaN\n4,#N/A\n", {}, [nan, 5, nan, nan]),
        ("y,u\n#N/A,1\n5,2\n#DIV/0!,3\n6,4\n", {}, [nan, 5, nan, 6]),
        ("u,y\nNA,NA\n7,5\n,\n1,6\nNaN,NaN\n", {}, [nan, 5, nan, 6, nan]),
        ("u\tx\ty\n1\t\t5\n2\t3\t\n4\t5\t6\n", {}, [5, nan, 6]),
        ("event,y\nstart,1\n,2\n,3\n,4\n,5\nstop,6\n", {}, [1, 2, 3, 4, 5, 6]),
        ("y\n5\n\n6\n\n", {}, [5, nan, 6]),
        ("u,y\n7,5\n#2,9\n3,6\n", {}, [5, nan, 6]),
        ("t,y\n0,1\n1,2\n2,3\n3,4\n\n5,6\n", {}, [1, 2, 3, 4, nan, 6]),
        ("u,y\n1,bad\n2,-999\n3,6\n", {"missing": ("BAD", -999)}, [nan, nan, 6]),
        ("u,y\n1,inf\n3,6\n", {"missing": (float("inf"),)}, [nan, 6]),
        ("u,y\n1,TRUE\n2,false\n", {}, [1, 0]),
        ("u;y\n1;1.234,5\n2;2.345\n", {}, [1234.5, 2345]),
        ("u;y\n1;1 234,5\n2;2\u202f345\n", {}, [1234.5, 2345]),
        ("u;y\n0,5;1,234\n2;2,345\n", {}, [1.234, 2.345]),
        ('u,y\n0.5,"1,234"\n2,999\n', {}, [1234, 999]),
        ("u;y\n1;1.234\n2;987\n", {"thousands": "."}, [1234, 987]),
        ("u;y\n1;1,234\n2;2,345\n", {"decimal": ","}, [1.234, 2.345]),
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("u,y\n1,5\n2,25\n", {}, [5, 25]),
        ("u y\n1 0.1234-100\n2 1\n", {}, [0.1234e-100, 1]),
        ("y,400,500\n1,2,3\n4,5,6\n", {}, [1, 4]),
        ("u,y\n1,2\n3,4\n5,x\n", {"rows": (2, 2)}, [4]),
        ("u,y\n1,2\n3,4\nu,y\n5,6\n", {"rows": (1, 2)}, [2, 4]),
        ("u,y\n1,2\n3,4\nu,y\n5,6\n", {"skip": 3}, [6]),
        ("u:y\n1:2\n", {"delimiter": ":"}, [2]),
        ("u,y\n1,9007199254740993\n2,0.1000000000000000055511151231257827\n", {}, [2.0**53, 0.1]),
    ],
)
def test_values_and_gaps_stay_in_their_rows(read, content, options, expected):
    assert_array_equal(read(content, **options).column("y"), expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("u;y\n1;1,234\n2;2,345\n", {}, 'line 2.*1.234 or 1234.*decimal = ","'),
        ("u;y\n0,5;1.234\n2;987\n", {}, r'line 2.*thousands = "\."'),
        ("u\ty\n1\t987\n2\t1.234\n", {}, "line 3.*1.234 or 1234"),
        ("u;y\n1;1.5\n", {"decimal": ","}, "line 2.*decimal mark"),
        ("y, m\n1,5\n2,25\n", {}, "one number or two"),
        ("u,y\n1,5,2,5\n2,5,3,5\n", {}, "does not name its 4 columns.*Decimal commas"),
        ("u,y\n0,1,5\n1,2,5\n", {}, "does not name its 3 columns"),
        ("u,y\n1,2\n1,234,5\n3,4\n5,6\n", {}, "line 3: 3 values where 2"),
        ("t u y\n0 1 2\n1   2\n2 3 4\n", {}, "line 3: 2 values where 3"),
        ("t,u,y\n0,1,2\n1,2\n2,3,4\n", {}, "line 3: 2 values where 3"),
        ("u,y\n1,2\n3,4\nu,y\n5,6\n", {}, "line 4.*another table"),
        ("t,y\n1,2\n2,4\nSubtotal,6\n3,1\n", {}, "line 4.*summary"),
        ("id,y\nA,2\nB,4\nSubtotal,6\nC,1\n", {}, "line 4.*summary"),
        ("u,y\n1,ERR\n2,4\n3,5\n", {}, r"line 2, column 'y'.*missing = \['ERR'\]"),
        ("u,y\nabout 1,2\n2,4\n3,5\n", {}, "line 2: 'about 1'"),
        ("u,y\n1,2\n2,4\nGain,5\n", {}, "line 4: 'Gain'"),
        ("y,u\ninf,2\n2,4\n3,5\n", {}, "line 2.*infinite"),
        ("u,y\n1,1e999\n", {}, "line 2.*infinite"),
        ("u,y\n1,5%\n2,6%\n", {}, "not a plain number"),
        ("u,y\n1,1_0\n2,6\n", {}, "not a number"),
        ("u,y\n1,10²\n2,6\n", {}, "not a"),
        ("u,y\n1,01.02.2024\n", {}, "a date"),
        ("u,y\n1,\n2,\n", {}, "holds no values"),
        ("y,y\n1,2\n", {}, "may be any of"),
        (ROWS, {}, r"no header.*columns = \["),
        (ROWS, {"columns": ("t", "u", "y")}, "3 names.*2 values"),
        ("1,2,3\n4,5,6\n", {"columns": ("u", "y")}, "2 names.*3 values"),
        (CLEAN, {"columns": ("y", "u")}, "puts 'y' elsewhere"),
        (CLEAN, {"rows": (2, 9)}, "row 9.*has 3"),
        (CLEAN, {"sheet": "a"}, "does not apply"),
        pytest.param("1," * 20_000, {}, "more than 16,384 columns", id="wide"),
        ("", {}, "is empty"),
        ("u,y\n", {}, "no rows of numbers"),
        ("u,y\n1,2\n\0\0\0\n3,4\n", {}, "line 3: a zero byte"),
        (b"u,y\n1,2\n\xff", {"encoding": "utf-8"}, "line 3: this is not valid"),
        ('{"u": [1,\n2,\n3]}', {}, "JSON"),
    ],
)
def test_doubt_is_refused_with_its_place_and_remedy(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options).column("y")


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        ("Run 4\n" + CLEAN, {}, "line 1: skipped as a title"),
        (CLEAN + "Total,60.5\n", {}, "line 5: skipped as a footer"),
        ("u,y\n1,2\n\n3,4\n", {}, "line 3: skipped as blank"),
        ("u,y\n1,2\n,\n3,4\n", {}, "line 3: counted as a missing sample"),
        ("u,y\n1,2\n2,-999\n3,4\n", {}, "missing = [-999]"),
        ("y\n1\n2\n3\n4\n5\n15\n", {}, "line 7, column 'y': the last value is the sum"),
        ("0,1\n" + ROWS, {"columns": ("u", "y")}, "numbers the columns"),
        ("Temp, C,y,u\n1,2,3\n", {}, "more names than values"),
        ("a,b\n" + ROWS, {"columns": ("u", "y")}, "replaces the names"),
        ("U,Y\n" + ROWS, {}, "'y' is read from the column 'Y'"),
    ],
)
def test_notes_tell_what_was_decided(read, content, options, note):
    table = read(content, **options)
    table.column("y")
    assert note in " ".join(table.notes)


@pytest.mark.parametrize("mark", ["\t", ";", ","])
def test_a_header_that_is_one_name_short_is_refused_though_it_ends_in_a_delimiter(read, mark):
    content = "u,y,\n1,0.5,2\n2,0.25,3\n".replace(",", mark)
    with pytest.raises(InputError, match="does not name its 3 columns"):
        read(content)
    assert read(content, columns=("_", "u", "y")).column("y").tolist() == [2, 3]


def test_places_are_lines_of_the_file(read):
    table = read("Title\n\nu,y\n1,2\n# note\n3,4\n5,6\n", rows=(2, None))
    assert [table.place(0), table.place(1)] == ["record.csv, line 6", "record.csv, line 7"]


def test_names_match_across_case_and_spacing_unless_ambiguous(read):
    table = read("Gas Rate,t,T,Ab,aB,day\n1,2,3,4,5,Mon\n")
    assert [table.column(name)[0] for name in ("gas_rate", "t", "T")] == [1, 2, 3]
    assert table.names == ("Gas Rate", "t", "T", "Ab", "aB")
    assert "day" in table
    assert "night" not in table
    with pytest.raises(InputError, match="may be any of 'Ab', 'aB'"):
        table.column("ab")


def test_unknown_name_gets_the_nearest_match_or_the_alias_line(read):
    content = "Temp (°C),speed\n1,2\n"
    with pytest.raises(InputError, match="Did you mean 'speed'"):
        read(content).column("sped")
    assert 'Temp = "Temp (°C)" under [aliases]' in read(content).hint("Temp")
    assert read(content, aliases={"T": "temp(°C)"}).columns(["T"])["T"].tolist() == [1]
    with pytest.raises(InputError, match=r"aliases\.T"):
        read(content, aliases={"T": "Pressure"}).column("T")


def test_other_code_page_is_named_by_the_user(read):
    content = "Давление;y\n1;2\n".encode("cp1251")
    with pytest.raises(InputError, match=r"format\.encoding"):
        read(content).column("Давление")
    assert read(content, encoding="cp1251").column("Давление").tolist() == [1]


def test_small_file_needs_no_slow_import(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    code = "import sys, boundfit.io as io; io.read_table('a.csv').column('y'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert not {"pandas", "scipy", "numba", "h5py", "python_calamine"} & set(loaded)
