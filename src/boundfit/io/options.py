"""The settings that say how data is read."""

import codecs
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self, TypeGuard

from boundfit.errors import InputError
from boundfit.io.names import listing, suggestion

READ_KEYS = ("columns", "aliases", "rows", "time", "format")
"""The keys of a problem file, and keywords of a problem, that belong to the reader."""

_FORMAT_KEYS = ("delimiter", "decimal", "thousands", "encoding", "skip", "missing", "sheet", "variable")
_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is left out is taken from the file, if that is unambiguous."""

    columns: tuple[str, ...] | None = None
    """Names for data without a header."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Name in the model to name in the file."""
    rows: tuple[int, int | None] | None = None
    """First and last data row to use, counted from 1, both included. None as last means the end."""
    time: str | None = None
    """The column that holds the time of each row."""
    delimiter: str | None = None
    """One character. A space means any run of spaces and tabs."""
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip: int | None = None
    """The number of lines above the header or, without a header, above the data."""
    missing: tuple[str | float, ...] = ()
    """Further markers of a missing value."""
    sheet: str | int | None = None
    """A worksheet's name, or its position counted from 1."""
    variable: str | None = None
    """The matrix or struct to read from a file that holds several."""

    def __post_init__(self) -> None:
        for key, check in _CHECKS.items():
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, check(key, value))
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("format.decimal and format.thousands must differ.")

    @cached_property
    def missing_words(self) -> frozenset[str]:
        """The text markers of a missing value, in lower case."""
        return frozenset(marker.lower() for marker in self.missing if isinstance(marker, str))

    @property
    def missing_numbers(self) -> list[float]:
        return [marker for marker in self.missing if not isinstance(marker, str)]

    def for_new_rows(self, labels: Collection[str]) -> Self:
        """Return the options for a tracker's new rows, whose columns may go by the model's own names."""
        aliases = {name: own for name, own in self.aliases.items() if own in labels or name not in labels}
        return self if aliases == self.aliases else replace(self, aliases=aliases)

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any]) -> Self:
        """Options from the keys in `READ_KEYS`, as a problem file has them. None means not given.

        >>> ReadOptions.from_mapping({"rows": [1, 500], "format": {"delimiter": "tab"}}).rows
        (1, 500)
        """
        given = {key: value for key, value in settings.items() if value is not None}
        layout = given.pop("format", {})
        if not isinstance(layout, Mapping):
            raise InputError(f"format must be a table with any of the keys {listing(_FORMAT_KEYS)}.")
        for key in given:
            if key in _FORMAT_KEYS:
                raise InputError(f"{key} belongs under [format].")
            if key not in READ_KEYS:
                raise InputError(f"Unknown reading option {key!r}.{suggestion(str(key), READ_KEYS)}")
        for key in layout:
            if key in READ_KEYS:
                raise InputError(f"{key} does not belong under [format]. Move it above the first [table].")
            if key not in _FORMAT_KEYS:
                hint = suggestion(str(key), _FORMAT_KEYS)
                raise InputError(f"Unknown key {key!r} in [format].{hint} Known: {listing(_FORMAT_KEYS)}.")
        return cls(**given, **{key: value for key, value in layout.items() if value is not None})


def _is_whole(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_list(value: object) -> TypeGuard[Iterable[Any]]:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | set | frozenset)


def _name(key: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be a name in quotes, not {value!r}.")
    return value.strip()


def _columns(key: str, value: object) -> tuple[str, ...]:
    names = list(value) if _is_list(value) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'columns must be a list of names, such as ["u", "y"], not {value!r}.')
    stripped = tuple(str(name).strip() for name in names)
    for name in stripped:
        if name not in ("", "_") and stripped.count(name) > 1:
            raise InputError(f'columns names {name!r} twice. Write "_" for each column that is not used.')
    return stripped


def _aliases(key: str, value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError('aliases must map names to columns, such as { T = "Temp (°C)" }.')
    return {_name("An alias", alias): _name(f"aliases.{alias}", label) for alias, label in value.items()}


def _rows(key: str, value: object) -> tuple[int, int | None]:
    ends: list[Any] = []
    if isinstance(value, range | slice):
        if value.step in (None, 1) and _is_whole(value.start or 0):
            ends = [(value.start or 0) + 1, value.stop]
    elif _is_list(value):
        ends = list(value)
    if len(ends) == 2 and _is_whole(first := ends[0]) and first >= 1:
        if ends[1] is None or (isinstance(ends[1], float) and ends[1] == math.inf):
            return int(first), None
        if _is_whole(ends[1]) and ends[1] >= first:
            return int(first), int(ends[1])
    raise InputError(
        f"rows must be [first, last], counted from 1 with both ends included, such as [1, 500] "
        f"or [501, inf], not {value!r}."
    )


def _delimiter(key: str, value: object) -> str:
    mark = _DELIMITER_WORDS.get(value.lower(), value) if isinstance(value, str) else ""
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0.+-':
        raise InputError(f'format.delimiter must be one character, "tab" or "space", not {value!r}.')
    return mark


def _mark(key: str, value: object) -> str:
    allowed = (".", ",") if key == "decimal" else (".", ",", " ", "'")
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"format.{key} must be one of {listing(allowed)}, not {value!r}.")
    return value


def _encoding(key: str, value: object) -> str:
    name = _name("format.encoding", value)
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(f'format.encoding {name!r} is unknown. Try "utf-8" or "cp1252".') from None
    return codecs.lookup(name).name


def _skip(key: str, value: object) -> int:
    if not _is_whole(value) or value < 0:
        raise InputError(f"format.skip must be a number of lines, 0 or more, not {value!r}.")
    return int(value)


def _missing(key: str, value: object) -> tuple[str | float, ...]:
    markers: list[Any] = list(value) if _is_list(value) else [value]
    if any(isinstance(marker, bool) or not isinstance(marker, str | Real) for marker in markers):
        raise InputError(f'format.missing must list numbers or texts, such as [-999, "bad"], not {value!r}.')
    try:
        return tuple(marker.strip() if isinstance(marker, str) else float(marker) for marker in markers)
    except OverflowError:
        raise InputError("format.missing holds a number that is too large.") from None


def _sheet(key: str, value: object) -> str | int:
    if _is_whole(value) and value >= 1:
        return int(value)
    if not isinstance(value, str):
        raise InputError(f"format.sheet must be a sheet's name, or its position from 1, not {value!r}.")
    return value


_CHECKS = {
    "columns": _columns,
    "aliases": _aliases,
    "rows": _rows,
    "time": _name,
    "delimiter": _delimiter,
    "decimal": _mark,
    "thousands": _mark,
    "encoding": _encoding,
    "skip": _skip,
    "missing": _missing,
    "sheet": _sheet,
    "variable": _name,
}
