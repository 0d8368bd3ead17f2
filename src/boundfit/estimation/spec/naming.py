"""Decides what each name in an expression stands for."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from boundfit.errors import InputError
from boundfit.estimation.spec.record import TableLike
from boundfit.expr.parser import is_name
from boundfit.expr.polynomial import Symbol
from boundfit.expr.syntax import Name, Node, Relation, Stable, names_in, nearest, replace_names

Item = TypeVar("Item", bound=Relation | Stable)


@dataclass(frozen=True)
class Vocabulary:
    """The names in a problem. A declared name comes before a column of the same name."""

    variables: Collection[str]  # those that do not vary with time
    unmeasured: Collection[str] = ()
    tables: Sequence[TableLike] = ()
    noisy: Collection[str] = ()
    noun: str = "parameter"

    def check(self, *nodes: Node) -> None:
        """Refuse a name that is unknown, or is used as what it is not."""
        columns: set[str] = set()
        for name in names_in(*nodes):
            text = name.symbol.name
            if text in self.variables and name.indexed:
                raise name.span.error(
                    f"'{text}' is a {self.noun} and has no time index; to multiply, write *"
                )
            if text not in self.variables and text not in self.unmeasured and text not in columns:
                if not self.tables or not all(text in table for table in self.tables):
                    raise self._unknown(name)
                columns.add(text)
            if name.noise and text not in self.noisy:
                raise name.span.error(
                    f"noise(...) takes a column with an entry in [noise], and '{text}' has none. "
                    "Write inf there if the constraints alone bound its noise"
                )

    def signals(self, *nodes: Node) -> list[Symbol]:
        """The signals with their lags, each once, in the order written."""
        symbols = dict.fromkeys(name.symbol for name in names_in(*nodes))
        return [symbol for symbol in symbols if symbol.name not in self.variables]

    def resolve(self, item: Item) -> Item:
        """The checked item. One that looks ahead is moved back, so that its newest sample is at t."""
        self.check(*item.parts)
        lead = -min((symbol.lag for symbol in self.signals(*item.parts)), default=0)
        if lead <= 0:
            return item

        def delay(name: Name) -> Name:
            text, lag = name.symbol
            return name if text in self.variables else replace(name, symbol=Symbol(text, lag + lead))

        parts = tuple(replace_names(part, delay) for part in item.parts)
        if isinstance(item, Relation):
            return replace(item, left=parts[0], right=parts[1])
        return replace(item, parts=parts)

    def _unknown(self, name: Name) -> InputError:
        text = name.symbol.name
        lacking = next((table for table in self.tables if text not in table), None)
        columns = [] if lacking is None else list(filter(is_name, lacking.names))
        match = nearest(text, [*(() if name.indexed else self.variables), *self.unmeasured, *columns])
        cause = f"unknown name '{text}': it is not a {self.noun}"
        if lacking is not None:
            cause += f" or a column of {lacking.source}."
            cause += "" if match and columns else lacking.hint(text)
        return name.span.error(cause, replacement=match)
