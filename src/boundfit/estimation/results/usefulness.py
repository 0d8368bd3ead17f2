"""Notes on sets that are valid but of little use for simulation, with the command that would do better."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.formulate.transfer import transfer
from boundfit.estimation.results.answers import Point, Prediction
from boundfit.estimation.spec.parts import outputs_of
from boundfit.estimation.spec.statement import Statement

_WIDE = 1.0  # a band whose median width is this share of the recorded output's range says nothing
_LOOSE = 0.4  # with a larger gap, the proof and not the set is to blame
_OUTPUT_ERROR = (
    "To simulate, bound the error of the output instead of the equation's: "
    '`scan` with `family="oe"` finds such a model.'
)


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


def band_advice(statement: Statement, points: Iterable[Point], band: Prediction) -> Iterator[str]:
    """For a band that is infinite or very wide, given some feasible points."""
    if infinite := int((np.isinf(band.lower) | np.isinf(band.upper)).sum()):
        rows = int((~np.isnan(band.lower)).sum())
        yield (
            f"The band is infinite at {infinite:,} of its {rows:,} rows. There it says nothing of the "
            "output, and is no test of the model."
        )
    if band.mode != "simulation":
        return
    yield from (unstable := list(stability_advice(statement, points)))
    if (share := band.width_share) is None or not _WIDE < share < np.inf:
        return
    if statement.has_equation_error:
        better = "" if unstable else _OUTPUT_ERROR
    elif band.gap > _LOOSE:
        better = "The attained band is far narrower. A larger `effort` or a lower order would help."
    else:
        better = "Noise in the first outputs may be why: try `warm_up=50`. Or the set may lack `stable`."
    yield f"The band is of little use: {share:.3g} times as wide as the output's range. {better}".strip()
