"""The one entry point for data."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from boundfit.errors import InputError
from boundfit.io.files import MAX_FILE_BYTES, read_bytes
from boundfit.io.options import ReadOptions
from boundfit.io.table import Column, Table

_DEFAULTS = ReadOptions()


def read_table(source: Any, options: ReadOptions = _DEFAULTS) -> Table:
    """Read a plain table or a dict of arrays."""
    if not isinstance(source, str | os.PathLike):
        columns = [Column(name, np.array(source[name], dtype=float)) for name in source]
        return Table("data", columns, lambda row: f"data, row {row + 1}", options)
    path = Path(source)
    lines = read_bytes(path, MAX_FILE_BYTES).decode().strip().splitlines()
    rows = [line.replace(",", " ").replace('"', "").split() for line in lines]
    names = options.columns or rows.pop(0)
    try:
        values = np.array(rows, dtype=float)
        columns = [Column(name, column) for name, column in zip(names, values.T, strict=True)]
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None
    offset = 1 if options.columns else 2
    return Table(path.name, columns, lambda row: f"{path.name}, line {row + offset}", options)
