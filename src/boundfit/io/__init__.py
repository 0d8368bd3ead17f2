"""Data files and problem files to plain objects."""

from boundfit.io.files import write_atomically
from boundfit.io.options import READ_KEYS, ReadOptions
from boundfit.io.problem_file import ProblemFile, read_problem
from boundfit.io.reading import read_table
from boundfit.io.table import Table

__all__ = [
    "READ_KEYS",
    "ProblemFile",
    "ReadOptions",
    "Table",
    "read_problem",
    "read_table",
    "write_atomically",
]
