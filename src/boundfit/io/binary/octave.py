"""The text files that Octave's `save` writes."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.binary.matlab import MAX_DEPTH
from boundfit.io.files import check_cells
from boundfit.io.names import quote
from boundfit.io.variables import Opaque, Variable, Variables, text_variable

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEY = re.compile(r"[#%] (\w+): *(\d{1,12}) *")
_DENSE = re.compile(r"(?:(?:bool|float|u?int\d+) )?(?:matrix|scalar)|bool")


@dataclass
class _Entry:
    name: str
    kind: str
    place: str
    keys: dict[str, int] = field(default_factory=dict)
    words: list[str] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {quote(self.name)} {cause}")


def is_octave(text: str) -> bool:
    """Whether a variable starts among the comments at the top."""
    start = _START.search(text)
    return start is not None and all(line[:1] in "#%" for line in text[: start.start()].split("\n"))


def read_octave(text: str, source: str) -> Variables:
    starts = list(_START.finditer(text))
    entries, line, at = [], 1, 0
    for start, end in zip(starts, [*(each.start() for each in starts[1:]), len(text)], strict=True):
        line, at = line + text.count("\n", at, start.start()), start.start()
        entry = _Entry(start[1].strip(), start[2].strip(), f"{source}, line {line}")
        for row in text[start.end() : end].split("\n"):
            if key := _KEY.fullmatch(row):
                entry.keys[key[1]] = int(key[2])
            elif not row.startswith(("#", "%")):
                entry.words += row.split()
        entries.append(entry)
    entries.reverse()
    variables: Variables = {}
    while entries:
        _take(entries, entries[-1].name, variables, 0)
    return variables


def _take(entries: list[_Entry], name: str, variables: Variables, depth: int) -> None:
    """Move the next entry, and the entries that are its parts, to `variables`."""
    entry = entries.pop()
    if depth > 4 * MAX_DEPTH:
        raise InputError(f"{entry.place}: the variables are nested too deeply.")
    is_container = entry.kind in ("scalar struct", "struct", "class", "cell")
    if not is_container and entry.kind != "lazy_index":
        variables[name] = _value(entry)
    for k in range(1, _part_count(entry) + 1):
        if not entries:
            raise InputError(f"{entry.place}: {quote(name)} is cut short.")
        label = f"{name}{{{k}}}" if entry.kind == "cell" else f"{name}.{entries[-1].name}"
        if entry.kind == "lazy_index":
            _take(entries, name, variables, depth + 1)
        else:  # What a function handle has captured is not the workspace's variable of that name.
            _take(entries, label, variables if is_container else {}, depth + 1)


def _part_count(entry: _Entry) -> int:
    """How many of the entries that follow belong to this one."""
    is_handle = entry.kind == "function handle"
    if entry.kind == "cell" or (is_handle and "rows" in entry.keys):  # A subfunction lists its parents.
        return math.prod(_dimensions(entry))
    if is_handle or entry.kind in ("scalar struct", "struct", "class"):
        return entry.keys.get("length", 0)
    return int(entry.kind == "lazy_index")


def _dimensions(entry: _Entry) -> list[int]:
    if "ndims" not in entry.keys:
        return [entry.keys.get("rows", 1), entry.keys.get("columns", 1)]
    sizes = entry.words[: entry.keys["ndims"]]
    if not 0 < len(sizes) <= 32 or not all(re.fullmatch(r"[0-9]{1,9}", size) for size in sizes):
        raise entry.error("has no valid size.")
    return [int(size) for size in sizes]


def _value(entry: _Entry) -> Variable:
    if entry.kind in ("range", "double_range"):
        return _range(entry)
    if entry.kind in ("string", "sq_string"):
        return text_variable(" ".join(entry.words))
    if not _DENSE.fullmatch(entry.kind):
        return Opaque(f"has the type {quote(entry.kind)}. Save it as a full, real matrix.")
    shape = _dimensions(entry)
    values = _numbers(entry, entry.words[entry.keys.get("ndims", 0) :])
    if len(values) != math.prod(shape):
        raise entry.error(f"has {len(values)} values, not {math.prod(shape)}.")
    return values.reshape(shape, order="F" if "ndims" in entry.keys else "C") if len(values) else values


def _range(entry: _Entry) -> Floats:
    numbers = _numbers(entry, entry.words[:3]).tolist()
    if len(numbers) != 3 or not all(map(math.isfinite, numbers)) or numbers[2] == 0:
        raise entry.error("is not a valid range.")
    base, limit, step = numbers
    steps = min(max((limit - base) / step, -1.0), 1e18)
    count = math.floor(steps + 1e-9) + 1
    check_cells(count, f"{entry.place}: {quote(entry.name)}")
    return float(base) + float(step) * np.arange(count, dtype=np.float64)


def _numbers(entry: _Entry, words: list[str]) -> Floats:
    try:
        return np.array([math.nan if word == "NA" else float(word) for word in words], dtype=np.float64)
    except ValueError:
        raise entry.error("holds something that is not a number.") from None
