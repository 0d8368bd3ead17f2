"""Files as instruments write them. Throughout, u is 1.5, -2, 0.25 and y is 10, 20.5, 30."""

import pytest

from boundfit.errors import InputError

U, Y = [1.5, -2, 0.25], [10, 20.5, 30]
STAMPED = "08:15:00.100 -> 1.5,10\n08:15:00.200 -> -2,20.5\n08:15:00.300 -> 0.25,30\n"
SIDE = (
    '"Record Length",3,"Points",0.0,1.5,,"Record Length",3,"Points",0.0,10\n'
    '"Source",u,,0.1,-2,,"Source",y,,0.1,20.5\n'
    ",,,0.2,0.25,,,,,0.2,30\n"
)
ONE_SIDE = "Record Length,3,,0.0,10,\nSource,CH2,,0.1,20.5,\n,,,0.2,30,\n"
FILE_HEADER = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\n***End_of_Header***\t\n"
NAMES = "X_Value\tu\ty\tComment\n"


def segment(rows, step=0.5, names=NAMES):
    settings = f"Channels\t2\t\t\nSamples\t1\t1\t\nDelta_X\t{step}\t{step}\t\n"
    return f"\t\n{settings}***End_of_Header***\t\t\t\n{names}{rows}"


FIRST = FILE_HEADER + segment("0\t1.5\t10\tvalve 2\n0.5\t-2\t20.5\n")
LABVIEW = FIRST + segment("1\t0.25\t30\n")
FILES = {
    "stamps": (STAMPED, {"columns": ("u", "y"), "time": "timestamp"}),
    "named stamps": (STAMPED, {"columns": ("t", "u", "y"), "time": "t"}),
    "named stamps and arrow": (STAMPED.replace(",", " "), {"columns": ("t", "_", "u", "y"), "time": "t"}),
    "stamps in brackets": (
        STAMPED.replace("08:", "[2024-05-01 08:").replace(" ->", "]"),
        {"columns": ("u", "y"), "time": "timestamp"},
    ),
    "stamped header": ("08:14:59.000 -> ready\n08:14:59.000 -> u,y\n" + STAMPED, {}),
    "labelled values": ("5,y:9\nu:1.5,y:10\nu:-2,y:20.5\nu:0.25,y:30\n", {}),
    "labels and units": ("u = 1.5 V y = 10 mm\nu = -2 V y = 20.5 mm\nu = 0.25 V y = 30 mm\n", {}),
    "labels as columns": ("a: 1.5 b: 10\na: -2 b: 20.5\na: 0.25 b: 30\n", {"columns": ("_", "u", "_", "y")}),
    "segments": (LABVIEW, {"time": "X_Value"}),
    "segments with commas": (LABVIEW.replace("\t", ","), {}),
    "segment without names": (FIRST + segment("1\t0.25\t30\n", names=""), {}),
    "segments without times": (
        FILE_HEADER + "".join(map(segment, ["\t1.5\t10\n\t-2\t20.5\n", "\t0.25\t30\n"])),
        {},
    ),
    "stated decimal comma": (
        FILE_HEADER.replace(".", ",")
        + segment("0\t1,500\t10\n1\t-2,000\t20,500\n")
        + segment("2\t0,25\t30\n"),
        {},
    ),
    "settings at the side": (SIDE, {}),
    "settings at the side, retouched": (
        "Run 4\n" + SIDE.replace('"', " ") + "Total,,,0.3,0,,,,,0.3,60.5\n",
        {},
    ),
    "same names": ("V,V\n1.5,10\n-2,20.5\n0.25,30\n", {"aliases": {"u": "V #1", "y": "V #2"}}),
}


@pytest.mark.parametrize("name", FILES)
def test_record_is_read(read, name):
    table = read(FILES[name][0], **FILES[name][1])
    assert (table.column("u").tolist(), table.column("y").tolist()) == (U, Y)
    assert not any("quotes" in note or "time step" in note for note in table.notes)


def test_joined_segments_are_reported_and_keep_their_lines(read):
    table = read(LABVIEW)
    assert table.place(2) == "record.csv, line 19"
    assert [note.partition(". Lags")[0] for note in table.notes] == [
        "record.csv: 2 segments are read as one record, the second from line 19"
    ]
    assert read(LABVIEW, skip=12).column("y").tolist() == [30]


@pytest.mark.parametrize("change", [{"step": 2}, {"names": "X_Value\ty\tu\tComment\n"}])
def test_unlike_segments_are_not_joined(read, change):
    with pytest.raises(InputError, match=r"line 1\d"):
        read(FIRST + segment("1\t0.25\t30\n", **change)).column("y")


def test_settings_at_the_side_may_be_counted_as_columns(read):
    assert read(ONE_SIDE).names == ("time", "CH2")
    for names in ("ty", "___ty"):
        assert read(ONE_SIDE, columns=tuple(names)).column("y").tolist() == Y
    for names in ("_ty", "__ty"):
        with pytest.raises(InputError, match=f"{len(names)} names, but the rows hold 5 values"):
            read(ONE_SIDE, columns=tuple(names))


def test_units_under_the_names_are_not_the_names(read):
    table = read("X,CH2,Start,Increment,\nSequence,Volt,-2e-3,1e-6,\n0,10,\n1,20.5,\n2,30,\n")
    assert table.names == ("X", "CH2")
    assert table.column("Volt").tolist() == Y
    assert not any("quotes" in note for note in table.notes)
