"""Data files and problem files to plain objects. Start with `reading`, which picks a reader, and `table`."""

from boundfit.io.files import escaped, write_atomically
from boundfit.io.options import READ_KEYS, ReadOptions
from boundfit.io.problem_file import ProblemFile, read_problem
from boundfit.io.reading import read_table
from boundfit.io.table import Found, Table

__all__ = [
    "READ_KEYS",
    "Found",
    "ProblemFile",
    "ReadOptions",
    "Table",
    "escaped",
    "read_problem",
    "read_table",
    "write_atomically",
]
