"""The rule that prefers fewer parameters unless the errors on held-out rows say otherwise.

It adapts the one-standard-error rule of cross-validation: a larger structure *beats* another if each further
parameter lowers the error by the standard error of that comparison. So a gain that shows in every stretch of
the record counts for more than one that comes from a single stretch.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from boundfit.estimation.questions.scan.fits import Fit
from boundfit.estimation.spec.families import FAMILIES

_RIVAL_POWER = 0.2  # a rival has the least error times size to this power. Less explores larger structures.


def _beats(larger: Fit, other: Fit) -> bool:
    if (more := larger.size - other.size) < 0:
        return False
    # A model without poles needs many coefficients that each gain little, so k of them count as sqrt(k).
    steps = more if "na" in FAMILIES[larger.candidate.family].keys else math.sqrt(more)
    return other.error * math.exp(-max(larger.spread(other), larger.least_gain) * steps) > larger.error


def chosen(fits: Iterable[Fit]) -> Fit | None:
    """The smallest structure that no other beats. None if no error is finite."""
    judged = sorted((fit for fit in fits if fit.error < math.inf), key=lambda fit: (fit.size, fit.error))
    return next((fit for fit in judged if not any(_beats(other, fit) for other in judged)), None)


def leaders(fits: Iterable[Fit]) -> list[Fit]:
    """The structures whose neighbours are worth trying: the chosen one, and its strongest larger rival."""
    if (first := chosen(fits := list(fits))) is None:
        return []
    rival = min(fits, key=lambda fit: fit.error * fit.size**_RIVAL_POWER)
    return [first] if rival is first else [first, rival]


def shortlist(fits: Iterable[Fit], count: int) -> list[Fit]:
    """The `count` least errors, and each structure that does better than all smaller ones."""
    found, fewest = list[Fit](), math.inf
    for fit in sorted(fits, key=lambda fit: (fit.error, fit.size)):
        if len(found) < count or (fit.size < fewest and fit.error < math.inf):
            found.append(fit)
        fewest = min(fewest, fit.size)
    return found
