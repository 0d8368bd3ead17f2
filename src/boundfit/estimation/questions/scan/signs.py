"""Warns if the suggested problem leaves the sign of a gain or of a pole open.

For each sum of coefficients that decides such a sign, local search looks for a model in which the sum has the
other sign, and which fits within the suggested bounds. Two checked points show that a sign is open. Finding
none proves nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from boundfit.estimation.questions.scan.factors import local_factor
from boundfit.estimation.questions.scan.subject import Candidate, Subject
from boundfit.estimation.results.answers import Point
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.spec.families import structure_of
from boundfit.estimation.spec.statement import read_constraints
from boundfit.estimation.spec.values import Place
from boundfit.search.control import Control, capped

_BEYOND = 0.02  # a sum must pass 0 by this share of its first value, so that rounding does not give its sign
_SECONDS = 3.0  # by the clock, at effort 1, for each search


@dataclass(frozen=True)
class OpenSigns:
    """A note on each sign that is open."""

    gains: Mapping[str, str] = field(default_factory=dict)  # by input
    poles: tuple[str, ...] = ()


def open_signs(
    subject: Subject, candidate: Candidate, point: Point, factor: float, control: Control
) -> OpenSigns:
    """`point` fits at `factor`, by which the suggested problem multiplies the error bounds."""
    content, statement = subject.named(candidate), subject.statement(candidate, point)
    made, stable, points = structure_of(content), content["model"].get("stable"), [point]
    if not {*made.a, *(b for each in made.b.values() for b in each)} <= point.keys():
        return OpenSigns()  # the coefficients vary with time

    def total(parts: Sequence[str], at: Point) -> float:
        return sum(at.get(part, 1.0) for part in parts)

    below = ["1", *made.a]  # A(1), which is not negative in a stable model
    sums = [*made.b.values(), made.a[-1:], below if made.a and not stable else []]
    for parts in sums:
        if not (value := total(parts, point)) or any(total(parts, other) * value < 0 for other in points):
            continue
        text = f"{' + '.join(parts)} {'<=' if value > 0 else '>='} {-_BEYOND * value!r}"
        constraints = (*statement.constraints, *read_constraints(text, statement.vocabulary, Place()))
        feasible = FeasibleSet(replace(statement, constraints=constraints))
        needed, other = local_factor(feasible, capped(control, _SECONDS))
        if other is not None and needed <= factor:
            points.append(other)
    steady = [each for each in points if total(below, each) > 0 or (total(below, each) and not stable)]
    found = OpenSigns()
    for name, parts in made.b.items():
        gains = [total(parts, each) / total(below, each) for each in steady]
        if gains and min(gains) < 0 < max(gains):
            note = (
                f"The sign of the gain from {name} to {subject.output} is undetermined: models with the "
                f"gains {min(gains):.3g} and {max(gains):.3g} both fit the suggested bounds. If you know "
                "the sign, state it with `gain`."
            )
            found = OpenSigns({**found.gains, name: note})
    if made.a and min(last := [each[made.a[-1]] for each in points]) < 0 < max(last):
        note = (
            f"The sign of a pole of {subject.output} is undetermined: models with {made.a[-1]} = "
            f"{min(last):.3g} and {max(last):.3g} both fit the suggested bounds. That pole may be spare, or "
            "too fast for this record."
        )
        found = replace(found, poles=(note,))
    return found
