"""What each reader hands to `Table`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.cells import Cell
from boundfit.io.names import fold, listing, quote


@dataclass(frozen=True)
class Column:
    """A column that is converted only if asked for."""

    label: str
    length: int
    read: Callable[[range], Floats]
    """A new array for some rows, with NaN where missing. Raises InputError if they are not numbers."""
    cells: Callable[[range], Sequence[Cell]] | None = None
    """The rows as written, for a column that may hold dates."""
    other_labels: tuple[str, ...] = ()
    title: str = ""
    """What a person would call it, if the label is a path."""


@dataclass(frozen=True)
class Contents:
    source: str
    columns: Sequence[Column]
    place: Callable[[int], str]
    notes: tuple[str, ...] = ()
    advice: str = ""
    """What may be the cause, if a column is not found."""
    why_empty: str = ""
    """What may be the cause, if a column holds no values."""


def unreadable(label: str, message: str, other_labels: tuple[str, ...] = ()) -> Column:
    """A column that does no harm until it is asked for."""

    def refuse(rows: range) -> Floats:
        raise InputError(message)

    return Column(label, 0, refuse, other_labels=other_labels)


def check_renaming(labels: Sequence[str], names: Sequence[str], place: str) -> tuple[str, ...]:
    """Refuse `columns` that contradict a header. Return a note if they replace it."""
    folded = [fold(label) for label in labels]
    for name, own in zip(names, folded, strict=True):
        if fold(name) and fold(name) != own and fold(name) in folded:
            raise InputError(
                f"{place}: the header is {listing(labels)}, but columns puts {quote(name)} elsewhere. "
                "Remove columns: it is for data without a header."
            )
    if all(fold(name) in ("", own) for name, own in zip(names, folded, strict=True)):
        return ()
    return (f"{place}: columns replaces the names {listing(labels)}.",)
