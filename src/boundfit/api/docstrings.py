"""Completes the NumPy-style docstrings of the public interface, so that each parameter is described once.

A docstring describes the parameters that are its own. `documented` adds the others from the docstrings or
texts that it is given, and puts all in the order of the signature, which is what `help` then shows.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])
_HEADING = "Parameters\n----------\n"
_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}\n)", re.MULTILINE)
_ENTRY = re.compile(r"^\*{0,2}(\w+).*(?:\n {4}.*)+", re.MULTILINE)

OPTIONS = """
Parameters
----------
**options
    - gap : the relative distance between two bounds at which to stop. Default 1e-3.
    - time_limit : seconds after which the bounds reached are returned. Default: none.
    - effort : a factor on the caps on searches whose gap may never close. Default 1. Some caps are fixed.
    - stop : a `threading.Event`. Once it is set, or on Ctrl-C, the bounds reached are returned.
    - jobs : the number of threads. Default: the available cores.
    - sdp_solver : "clique" (the default) or "clarabel".
    - executor : a `concurrent.futures` executor or a Dask client, for independent work.
    - progress : a function that is called with an object that has `stage`, `gap` and `steps`.
"""


def documented(*sources: object) -> Callable[[_Documented], _Documented]:
    """Describe a function's other parameters as the first of these sources does, or else as `OPTIONS` does.

    A source is a text with a section "Parameters", or an object whose docstring has one.
    """

    def complete(function: _Documented) -> _Documented:
        if function.__doc__ is None:  # python -OO drops docstrings
            return function
        entries: dict[str, str] = {}
        for source in (function, *sources, OPTIONS):
            entries = _entries(source if isinstance(source, str) else source.__doc__ or "") | entries
        listed = "\n".join(
            entries[name] for name in inspect.signature(function).parameters if name in entries
        )
        summary, *sections = _SECTION.split(inspect.cleandoc(function.__doc__))
        others = (section for section in sections if not section.startswith(_HEADING))
        function.__doc__ = "\n\n".join(part.rstrip() for part in (summary, _HEADING + listed, *others))
        return function

    return complete


def _entries(docstring: str) -> dict[str, str]:
    """The text of each entry under "Parameters", by the parameter's name."""
    for section in _SECTION.split(inspect.cleandoc(docstring)):
        if section.startswith(_HEADING):
            return {entry[1]: entry[0] for entry in _ENTRY.finditer(section)}
    return {}
