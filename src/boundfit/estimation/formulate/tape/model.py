"""What every way of writing a statement on a tape has in common: constraints, rows and readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import NOT_NEGATIVE, Interval
from boundfit.estimation.formulate.program.scope import Condition
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.recursion import function_steps
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.estimation.spec.noise import Energy, Quantiser
from boundfit.expr.functions import VALUE
from boundfit.expr.polynomial import Polynomial
from boundfit.expr.syntax import Stable
from boundfit.program.tape import ONCE, ONE, Ball

_UNIT = Interval.of(1.0)


@dataclass(frozen=True, eq=False)
class Simulated:
    """A tape that is still being written, with the output of each signal at each row, or -1."""

    transcription: Transcription
    outputs: Mapping[str, Ints]


class TapeModel(ABC):
    """A statement's model, run on its own record."""

    measured: list[str]
    """The signals that the model gives and the record has."""
    inexact: str | None = None
    """None if the tape's points are exactly the feasible ones. Otherwise why not; it then checks no point."""
    dynamic = False
    """Whether it is a recursion with a state, which a fit can reset to the recorded outputs."""

    def __init__(self, translation: Translation) -> None:
        self.statement, self.lifting = translation.statement, translation.scope.lifting

    @abstractmethod
    def simulated(
        self, box: Interval | None = None, factor: float | None = None, *, inlier: int | None = None
    ) -> Simulated:
        """The coordinates are the parameters, by default in their prior box, and then the starting values.

        With a `factor`, a last coordinate up to that size multiplies the error bounds. The row `inlier` of
        the record may not be an outlier.
        """

    @abstractmethod
    def true_range(self, name: str) -> Interval:
        """What the record says of a measured signal at each row."""

    @abstractmethod
    def held(self) -> list[Bools]:
        """For each equation, the rows at which it holds."""

    @property
    def linear(self) -> bool:
        """Whether it is one recursion that is linear in its recorded output, and has no other noise."""
        return False

    @property
    def relaxable(self) -> bool:
        """Whether it is linear in its noisy signals, so that `relaxed` can state it."""
        return False

    def relaxed(self, box: Interval, factor: float | None = None) -> Transcription | None:
        """A tape of the parameters and any factor, with a `Bilinear` equation in place of the record's rows.

        It holds every feasible point even if the simulation is `inexact`, and can check none. Its box is
        finite, or else there is no tape. A parameter that the record bounds only within products, such as g
        in b*g, is fixed at a value that means nothing, and those products become further coordinates.
        """
        raise NotImplementedError

    @property
    def has_ball(self) -> bool:
        """Whether some noise has an `l2` bound."""
        return any(isinstance(each, Energy) for each in self.statement.noise.values())

    def _take_constraints(self, translation: Translation) -> bool:
        """Keep the constraints that name parameters alone. Returns whether those are all the constraints."""
        statement = self.statement
        plain = [item for item in statement.constraints if not statement.vocabulary.signals(*item.parts)]
        known, complete = statement.parameters.keys(), len(plain) == len(statement.constraints)
        self._conditions, self._stable = list[Condition](), list[list[Polynomial]]()
        self.stable = list[list[Polynomial]]()
        """The coefficients of each polynomial that a constraint makes stable."""
        for item in plain:
            conditions = translation.constraints([item])
            own = [c for c in conditions if translation.scope.unknowns(c.polynomial) <= known]
            self._conditions += own
            parts = [self.lifting.polynomial(part, item.span) for part in item.parts]
            self.stable += [parts] * isinstance(item, Stable)
            if len(own) < len(conditions) and isinstance(item, Stable) and parts[0] == Polynomial.of(1):
                self._stable.append(parts)
            else:
                complete &= len(own) == len(conditions)
        return complete

    @property
    def smooth(self) -> bool:
        """Whether the model applies some function to its unknowns, and each such function has derivatives."""
        known, every = self.lifting.known, self.lifting.definitions.values()
        steps = [step for each in every if each.name not in known for step in function_steps(each).values()]
        functions = [step.function for step in steps if step.function is not VALUE]
        return bool(functions) and all(each.derivatives for each in functions)

    def tape(self, box: Interval | None = None) -> Transcription:
        """A new tape whose coordinates are the parameters, by default in their prior box. It has no rows.

        A constraint such as `k = 1` fixes its parameter in the box, so that no search has to find that value.
        """
        parameters = self.statement.parameters
        box = Interval.concatenate(list(parameters.values())) if box is None else box.copy()
        monomials = parameter_monomials(list(parameters))
        for equation in (each.polynomial for each in self._conditions if each.range.is_point):
            terms = [term for term in equation.terms if term]
            if len(terms) == 1 and terms[0] in monomials:
                k, value = monomials.index(terms[0]), -equation.constant_term / equation.terms[terms[0]]
                if (common := box[k].intersect(Interval.of(value))).lo <= common.hi:
                    box.lo[k], box.hi[k] = common.lo, common.hi
        return Transcription(self.lifting, monomials, box, strict=True)

    def constrained(self, box: Interval | None = None) -> Transcription:
        """A new tape with the constraints on the parameters as its rows, and no data."""
        return self._constrain(self.tape(box))

    def _constrain(self, tape: Transcription) -> Transcription:
        """Add the constraints on the parameters to the tape, and return it.

        A stable polynomial passes each step of the Schur-Cohn test, and one that passes strictly is stable.
        """
        for parts in self._stable:
            c = [tape.computed(tape.terms(part), ONCE) for part in parts]
            while len(c) > 1:
                for sign in (_UNIT, -_UNIT):
                    tape.output([(_UNIT, c[0], ONE), (sign, c[-1], ONE)], ONCE, NOT_NEGATIVE)
                pairs = zip(c[:-1], reversed(c), strict=False)
                c = [tape.computed([(_UNIT, c[0], x), (-_UNIT, c[-1], y)], ONCE) for x, y in pairs]
        for condition in self._conditions:
            if condition.range.is_point:
                tape.equate(tape.terms(condition.polynomial))
            else:
                tape.output(tape.terms(condition.polynomial), ONCE, condition.range)
        return tape

    def _add_balls(self, simulated: Simulated, factor: float | None) -> Simulated:
        """Add the `l2` bounds on the outputs to the tape. The rows bound each sample by itself."""
        for name in self.measured:
            outputs, readings = simulated.outputs[name], self.statement.record.columns[name]
            used = (outputs >= 0) & ~np.isnan(readings)
            if isinstance(noise := self.statement.noise.get(name), Energy) and used.any():
                ball = Ball(outputs[used], readings[used], noise.radius, factor is not None)
                simulated.transcription.balls.append(ball)
        return simulated

    def _outlier_groups(self, names: Iterable[str], rows: Ints, inlier: int | None) -> dict[str, Ints]:
        """For each of these signals, the row whose outlier frees it at each time, or -1. Empty if none may.

        `rows` has the record's row at each time.
        """
        return dict.fromkeys(names if self.statement.outliers else (), np.where(rows == inlier, -1, rows))

    def _require(
        self,
        tape: Transcription,
        outputs: Mapping[str, Ints],
        watched: Mapping[str, Bools],
        ranges: Mapping[str, Interval],
        scaled: Mapping[str, tuple[Interval, Interval]],
        factor: float | None,
        groups: Mapping[str, Ints],
    ) -> None:
        """Add the rows of the record and of the constraints. What a caller adds later restricts no domain.

        The mappings have a value for each time. A signal that is `scaled` has its reading and the range of
        its noise, in place of its `ranges`. An outlier can lift the rows of a signal that has `groups`.
        """
        tape.starts = range(len(tape.monomials), len(tape.coordinates))
        if factor is not None:
            tape.coordinate(Interval.between(0.0, factor))
            tape.factor = tape.coordinates[-1]
        tape.outliers = self.statement.outliers if groups else 0
        for name, times in watched.items():
            own, lifted = outputs[name][times], groups[name][times] if name in groups else -1
            if name in scaled:
                tape.require(own, scaled[name][0][times], -scaled[name][1][times], lifted)
            else:
                tape.require(own, ranges[name][times], groups=lifted)
        self._constrain(tape).strict = False

    def noise_ranges(self, names: Iterable[str] | None = None) -> dict[str, tuple[Interval, Interval]]:
        """For each signal that has an error bound, its record and the range of its noise, at every row.

        The default signals are the outputs.
        """
        record, found = self.statement.record, {}
        for name in self.measured if names is None else names:
            if (noise := self.statement.noise.get(name)) is not None and not isinstance(noise, Quantiser):
                recorded = Interval.of(np.nan_to_num(record.columns[name]))
                found[name] = recorded, noise.allowed(recorded, record).broadcast(recorded.shape)
        return found

    def observations(self, outputs: Mapping[str, Ints]) -> tuple[Ints, Floats, Floats]:
        """The outputs that were measured, their recorded values, and weights for a least-squares fit.

        One output has the weight 1. Several are weighted by their mean error bounds, or else their spreads.
        """
        parts = []
        for name in self.measured:
            box, values = self.true_range(name), self.statement.record.columns[name]
            quantised = isinstance(self.statement.noise.get(name), Quantiser)
            used = (outputs[name] >= 0) & ~np.isnan(values) & (box.finite | (not quantised))
            values = (box.mid if quantised else values)[used]
            sizes = [box.rad[used].mean(), values.std()] if len(self.measured) > 1 and used.any() else []
            size = next((each for each in sizes if 0 < each < np.inf), 1.0)
            parts.append((outputs[name][used], values, np.full(len(values), 1 / size)))
        numbers, values, weights = map(np.concatenate, zip((np.zeros(0, np.int64),) * 3, *parts, strict=True))
        return numbers, values, weights
