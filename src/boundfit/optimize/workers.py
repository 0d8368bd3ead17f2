"""Runs independent searches side by side."""

from __future__ import annotations

from boundfit.optimize.control import Control
from boundfit.optimize.search import Search
from boundfit.relax.model import Model


class Workers:
    def __init__(self, model: Model, control: Control) -> None:
        self._control = control

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def advance(self, searches: list[Search], visits: int) -> list[Search]:
        for search in searches:
            search.advance(visits, self._control)
        return searches
