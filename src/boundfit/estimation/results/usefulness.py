"""Notes on sets that are valid but of little use for simulation, with the key or command that would help."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.formulate.dynamics import dynamics
from boundfit.estimation.formulate.transfer import transfer
from boundfit.estimation.results.answers import Point, Prediction
from boundfit.estimation.spec.parts import outputs_of
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.syntax import Stable
from boundfit.search.outcomes import Status

_WIDE = 1.0  # a band whose median width is this share of the recorded output's range says nothing
_LOOSE = 0.4  # with a larger gap, the proof and not the set is to blame
_OUTPUT_ERROR = (
    "To simulate, bound the error of the output instead of the equation's: "
    '`scan` with `family="oe"` finds such a model.'
)
_SLOW = 0.99  # a larger pole counts as near the unit circle: its time constant is over 100 samples
_MOST_POINTS = 24  # whose poles are worked out for a note
_RADIUS = (
    "If you know that the plant settles, bound its poles' radius: `stable = 0.98` in a named model, or a "
    "constraint such as `stable(1, a1, a2, radius=0.98)`, allows time constants of up to about 50 samples."
)


def _poles(statement: Statement, point: Point) -> list[complex]:
    with suppress(InputError):  # it cannot be simulated
        return [pole for each in dynamics(statement, point).poles.values() for pole in each]
    return []


def radius_advice(statement: Statement, points: Sequence[Point], *, infinite: bool = False) -> Iterator[str]:
    """If one of these feasible points has a pole near the unit circle or beyond, or an answer is `infinite`.

    There is none for a model without poles in z, or with an integrator that no parameter moves.
    """
    if statement.time is not None or not statement.lag:
        return
    shares = np.random.default_rng(0).uniform(0.1, 0.9, len(statement.parameters))
    generic = {
        name: float(box.mid + share * box.rad if box.finite else np.clip(share, box.lo, box.hi))
        for share, (name, box) in zip(shares, statement.parameters.items(), strict=True)
    }
    if not (poles := _poles(statement, generic)) or 1 in poles:
        return
    stated = [each.radius for each in statement.constraints if isinstance(each, Stable) and each.radius < 1]
    chosen = points[:: len(points) // _MOST_POINTS + 1]
    size = max((abs(pole) for point in chosen for pole in _poles(statement, point)), default=0.0)
    if size > max([_SLOW, *(float(1 + radius) / 2 for radius in stated)]):
        yield (
            f"A feasible model has a pole of size {size:.4g}. Poles near the unit circle, or beyond it, make "
            f"bounds wide or infinite, and proofs slow. {_RADIUS}"
        )
    elif infinite and not stated:
        yield f"Poles near the unit circle, or beyond it, may be why. {_RADIUS}"


def stability_advice(statement: Statement, points: Iterable[Point]) -> Iterator[str]:
    """For a linear model with an equation error, if one of these feasible points is unstable."""
    outputs: Sequence[str | None] = outputs_of(statement) or [None]
    with suppress(InputError):  # it is not linear
        for output, point in product(outputs, points) if statement.has_equation_error else ():
            poles = np.roots(transfer(statement, point, output).denominator)
            if (radius := np.abs(poles).max(initial=0.0)) > 1.000001:
                yield (
                    f"The set holds unstable models, one with a pole of size {radius:.6g}, so its bands in "
                    f"free simulation grow without limit. {_OUTPUT_ERROR}"
                )
                return


def band_advice(statement: Statement, points: Sequence[Point], band: Prediction) -> Iterator[str]:
    """For a band that is infinite, very wide or unfinished, given some feasible points."""
    if infinite := int((np.isinf(band.lower) | np.isinf(band.upper)).sum()):
        rows = int((~np.isnan(band.lower)).sum())
        yield (
            f"The band is infinite at {infinite:,} of its {rows:,} rows. There it says nothing of the "
            "output, and is no test of the model."
        )
    if band.mode != "simulation":
        return
    yield from (unstable := list(stability_advice(statement, points)))
    if wide := (share := band.width_share) is not None and _WIDE < share < np.inf:
        if statement.has_equation_error:
            better = "" if unstable else _OUTPUT_ERROR
        elif band.gap > _LOOSE:
            better = "The attained band is far narrower. More work or a lower order would help."
        else:
            better = (
                "" if len(band.warm_up_rows) else "Noise in the first outputs may be why: try `warm_up=50`."
            )
        yield f"The band is of little use: {share:.3g} times as wide as the output's range. {better}".strip()
    if infinite or wide or band.status is Status.LIMIT:
        yield from radius_advice(statement, points, infinite=bool(infinite or wide))
