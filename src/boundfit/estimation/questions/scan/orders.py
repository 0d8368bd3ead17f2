"""The orders to try: a grid that the user asked for, or else some first structures and their neighbours."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from boundfit.estimation.questions.scan.delays import likely_delays
from boundfit.estimation.questions.scan.fits import SHORT_DELAYS
from boundfit.estimation.questions.scan.subject import Candidate, Subject
from boundfit.estimation.results.diagnoses import Order
from boundfit.estimation.spec.families import FAMILIES, ORDER_KEYS, structure_of
from boundfit.estimation.spec.values import Place, is_list, read_count

MAX_TRIALS = 2000
# Higher orders are tried only if the user lists them. Such polynomials are ill-conditioned, and with more
# poles the bands of a measured record are useless.
_MOST = {"na": 4, "degree": 7}
# The first values of (na, nb). The small ones are tried at every short delay, and all at the likely delays.
# A resonance needs two poles and often two zeros, so a search that adds one at a time would stop before it.
_SMALL, _LARGE = ((1, 1), (2, 1), (2, 2)), ((3, 3), (4, 4), (4, 6))
# The changes of (na, nb, nk) that lead to a structure's neighbours. Each is also tried in reverse.
_MOVES = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, -1), (1, 1, 0), (1, 0, -1), (2, 0, 0), (0, 2, 0), (2, 2, 0))


class Grid:
    """The orders to try in one family. It is `open` if the user chose none, and the scan must search."""

    def __init__(self, subject: Subject, family: str, asked: Mapping[str, Any]) -> None:
        self.subject, self.family, self.kind = subject, family, FAMILIES[family]
        given = {key: v if is_list(v) else [v] for key, v in asked.items() if v is not None}
        if not 0 < math.prod(map(len, given.values())) <= MAX_TRIALS:
            raise Place().error(f"a scan takes from 1 to {MAX_TRIALS:,} structures")
        self.values = {key: sorted({read_count(v, Place(key)) for v in each}) for key, each in given.items()}
        self.open = not given
        self.stated = structure_of(subject.named(Candidate(family, ()))).orders
        absent = () if self.stated.inputs else ("nb", "nk")
        self._keys = [key for key in ORDER_KEYS if key in self.kind.keys and key not in absent]
        self._least = {"na": 1, "nb": 1, "nk": int(family == "lure"), "degree": self.kind.least_degree}
        longest = max(min(subject.rows) // 4, SHORT_DELAYS[-1])
        self._most = {"nb": longest, "nk": longest, **_MOST}

    @property
    def has_terms(self) -> bool:
        return "terms" in self.kind.keys

    def first(self) -> list[Candidate]:
        """The whole grid; or if it is open, where the search starts. With terms, that is a linear model."""
        if not self.open:
            combinations = itertools.product(*self.values.values())
            return [Candidate(self.family, tuple(zip(self.values, c, strict=True))) for c in combinations]
        if self._keys == ["degree"]:
            return self._candidates([{"degree": degree} for degree in (1, 2, 3)])
        likely = likely_delays(self.subject, self.stated.inputs, self._most["nk"])
        delays = [(self._least["nk"],) * len(self.stated.inputs), *likely]
        pairs = [*itertools.product(_SMALL, SHORT_DELAYS), *itertools.product(_SMALL + _LARGE, delays)]
        degree = 1 if self.has_terms else self.stated.degree
        return self._candidates([{"na": na, "nb": nb, "nk": nk, "degree": degree} for (na, nb), nk in pairs])

    def neighbours(self, candidate: Candidate) -> list[Candidate]:
        return self._candidates(
            [{**dict(candidate.orders), **each} for each in self._moves(dict(candidate.orders))]
        )

    def _moves(self, orders: Mapping[str, Order]) -> Iterator[Mapping[str, Order]]:
        count = len(self.stated.inputs)
        (na,), nb, nk = (
            _each(orders.get(k, 0), size) for k, size in (("na", 1), ("nb", count), ("nk", count))
        )
        for sign, move in itertools.product((1, -1), _MOVES):
            poles, zeros, delay = (sign * step for step in move)
            alone = [[k] for k in range(count) if not poles and abs(zeros) < 2]
            for moved in (range(count), *alone):
                yield {
                    "na": na + poles,
                    "nb": tuple(value + zeros * (k in moved) for k, value in enumerate(nb)),
                    "nk": tuple(value + delay * (k in moved) for k, value in enumerate(nk)),
                }
        yield {"nb": max(nb, default=0), "nk": min(nk, default=0)}
        if "na" not in orders:  # an impulse response may need many coefficients
            yield from ({"nb": tuple(round(ratio * value) for value in nb)} for ratio in (0.75, 1.5, 2))
        if "degree" in orders and not self.has_terms:
            yield from ({"degree": _each(orders["degree"], 1)[0] + step} for step in (-1, 1, 2))

    def _candidates(self, wanted: Sequence[Mapping[str, Order]]) -> list[Candidate]:
        """Those within the limits, each once. An order that all inputs share is written as one number."""
        found: dict[Candidate, None] = {}
        for orders in wanted:
            own = {key: _each(orders[key], 1) for key in self._keys}
            if all(self._least[key] <= min(v) and max(v) <= self._most[key] for key, v in own.items()):
                short = ((key, v if len(set(v)) > 1 else v[0]) for key, v in own.items())
                found[Candidate(self.family, tuple(short))] = None
        return list(found)

    def at_limit(self, candidate: Candidate) -> list[str]:
        """The orders of this structure that are the largest of several that could be tried."""
        most = self._most if self.open else {key: v[-1] for key, v in self.values.items() if len(v) > 1}
        return [key for key, value in candidate.orders if max(_each(value, 1)) == most.get(key)]


def _each(order: Order, count: int) -> tuple[int, ...]:
    return order if isinstance(order, tuple) else (order,) * count
