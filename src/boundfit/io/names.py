"""Matching the names that people type to the names that files hold."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

_SPACING = re.compile(r"[\s_\u200b\ufeff]+")
_LISTED = 12  # the most labels that a message lists


def fold(name: str) -> str:
    """The name without its case, spaces and underscores.

    >>> fold("Gas Rate") == fold("gas_rate")
    True
    """
    return _SPACING.sub("", unicodedata.normalize("NFKC", name)).casefold()


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """Positions of the labels equal to the name or, failing that, equal but for case and spacing."""
    if exact := [i for i, label in enumerate(labels) if label == name]:
        return exact
    folded = fold(name)
    return [i for i, label in enumerate(labels) if folded and fold(label) == folded]


def nearest(name: str, labels: Iterable[str]) -> str | None:
    """The label most likely meant: the name with a unit or a prefix, or a near spelling."""
    folded = {fold(label)[:200]: label for label in labels if label}
    wanted = fold(name)[:200]
    for key, label in folded.items():
        if wanted in re.split(r"\W+", key):
            return label
    close = difflib.get_close_matches(wanted, folded, n=1, cutoff=0.5)
    return folded[close[0]] if close else None


def suggestion(name: str, labels: Iterable[str]) -> str:
    """A question to append to a message, or nothing if no label is near."""
    label = nearest(name, labels)
    return "" if label is None else f" Did you mean {quote(label)}?"


def quote(text: str) -> str:
    """Text from a file, short and free of control characters, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def and_more(count: int) -> str:
    """What follows the first of `count` places in a message."""
    return f" (and {count - 1} more)" if count > 1 else ""


def listing(labels: Iterable[str]) -> str:
    """The first few labels, for a message."""
    shown = [label for label in labels if label]
    more = f" and {len(shown) - _LISTED} more" if len(shown) > _LISTED else ""
    return ", ".join(map(quote, shown[:_LISTED])) + more
