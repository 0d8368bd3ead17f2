"""The meaning of a problem, as an exact system. It is written apart from the solvers' programs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from boundfit.arith.interval import Interval
from boundfit.estimation.spec.noise import (
    Absolute,
    Bound,
    Energy,
    Noise,
    PerSample,
    Quantiser,
    is_sharp,
    is_zero,
)
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import Name, Node, Relation, Span, Stable, difference, names_in, replace_names
from boundfit.proof.check.binding import Binder, ExactSignal, ends_of
from boundfit.proof.check.domain import DomainCase, check_defined
from boundfit.proof.check.exact import ONE, ZERO, Number, Poly, Range, Rejected, exact
from boundfit.proof.check.system import ALWAYS, ExactBall, ExactRow, System


class ExactGame(Protocol):
    """A min-max problem as stated. Its own module also builds programs, so it is not imported here."""

    @property
    def objective(self) -> Node: ...
    @property
    def span(self) -> Span: ...
    @property
    def minimize(self) -> Mapping[str, Interval]: ...
    @property
    def maximize(self) -> Mapping[str, Interval]: ...
    @property
    def inner_constraints(self) -> Sequence[Relation | Stable]: ...


@dataclass(frozen=True)
class _Condition:
    polynomial: Polynomial
    range: Callable[[int], Range]
    times: Sequence[int]
    lag: int | None = None  # an outlier this many samples back lifts the row


def feasible_system(statement: Statement) -> System:
    """The parameters and true signals that agree with the problem. The parameters come first."""
    return _Translation(statement).feasible()


def center_system(statement: Statement, box: Mapping[str, Interval]) -> tuple[System, list[Poly]]:
    """Return the system of an estimate in the box and a feasible point, and each parameter's difference."""
    system = _Translation(statement, {f"{name}:estimate": ends for name, ends in box.items()}).feasible()
    return system, [{(i,): -ONE, (len(box) + i,): ONE} for i in range(len(box))]


def fit_system(statement: Statement, box: Mapping[str, Interval]) -> tuple[System, list[Poly]]:
    """Return the system of an estimate in the box and all allowed signals, and the regression errors."""
    translation = _Translation(replace(statement, parameters=box))
    binder = translation.binder
    errors = [
        (binder.lifting.polynomial(translation.error(equation), equation.span), translation.times(equation))
        for equation in statement.equations
    ]
    translation.bind(translation.constraints(translation.noise_constraints()), [error for error, _ in errors])
    rows = [binder.bind(error, time) for error, times in errors for time in times]
    return translation.finish(), rows


def game_system(game: ExactGame, box: Mapping[str, Interval]) -> tuple[System, list[Poly]]:
    """Return the system of a decision in the box and the adversary's allowed choices, and the objective."""
    binder = Binder({**box, **game.maximize})
    conditions = [
        pair for item in game.inner_constraints for pair in binder.conditions(item, list(item.parts))
    ]
    objective = binder.lifting.polynomial(game.objective, game.span)
    binder.start([objective, *(polynomial for polynomial, _ in conditions)])
    binder.system.rows += [ExactRow(binder.bind(polynomial), ends) for polynomial, ends in conditions]
    return binder.system, [binder.bind(objective)]


def check_fit_defined(statement: Statement, estimate: Mapping[str, float]) -> None:
    """Rejects an estimate at which the model is not shown to be defined for every allowed noise."""
    translation = _Translation(statement)
    signals, uncertain = translation.binder.signals, translation.uncertain
    constraints = [
        (replace(item, left=translation.true(item.left), right=translation.true(item.right)), set(times))
        for item in translation.noise_constraints()
        if isinstance(item, Relation) and (times := translation.times(item))
    ]
    for equation in statement.equations:
        error = translation.error(equation)
        for time in translation.times(equation):

            def ranges(name: str, lag: int, time: int = time) -> Range:
                return signals[name].range(time - lag)

            here = [relation for relation, times in constraints if time in times]
            check_defined(DomainCase(error, ranges, here), estimate, uncertain)


def check_game_defined(game: ExactGame, estimate: Mapping[str, float]) -> None:
    """Reject an estimate unless the objective is shown to be defined for every choice of the adversary."""
    relations = [item for item in game.inner_constraints if isinstance(item, Relation)]
    case = DomainCase(game.objective, lambda name, _: ends_of(game.maximize[name]), relations)
    check_defined(case, estimate, set(game.maximize))


class _Translation:
    """A column's name stands for its true value, and `name:recorded` for the value in the data."""

    def __init__(self, statement: Statement, leading: dict[str, Interval] | None = None) -> None:
        self.statement, self.data = statement, statement.record.columns
        self.binder = Binder({**(leading or {}), **statement.parameters}, statement.outliers)
        self.balls: dict[str, tuple[float, Callable[[int], Number]]] = {}
        self.uncertain = set(statement.unmeasured)
        for name in self.data:
            if name not in statement.parameters and name not in statement.unmeasured:
                self._add_column(name, statement.noise.get(name))
        for name, box in statement.unmeasured.items():
            self._add_unmeasured(name, ends_of(box))

    def _add_unmeasured(self, name: str, ends: Range) -> None:
        self.binder.add_signal(name, ExactSignal(lambda _: ends))

    def _add_column(self, name: str, noise: Noise | None) -> None:
        def recorded(time: int) -> Number:
            return exact(float(self.data[name][time]))

        def true(time: int) -> Range:
            if isinstance(noise, Quantiser):
                return ends_of(noise.cells[int(self.data[name][time])])
            low, high = (ZERO, ZERO) if noise is None else self._allowed(noise, time, lambda: recorded(time))
            return recorded(time) - high, recorded(time) - low

        self.binder.add_signal(f"{name}:recorded", ExactSignal(lambda time: (recorded(time),) * 2))
        self.binder.add_signal(name, ExactSignal(true, excludable=noise is not None))
        if noise is not None and (isinstance(noise, Quantiser) or not is_sharp(noise, self.statement.record)):
            self.uncertain.add(name)
        if isinstance(noise, Energy):
            self.balls[name] = noise.radius, recorded

    def _allowed(self, bound: Bound, time: int, recorded: Callable[[], Number]) -> Range:
        """The range of one noise sample."""
        if isinstance(bound, Absolute):
            return ends_of(bound.range)
        if isinstance(bound, PerSample):
            size = exact(float(self.data[bound.column][time]))
        elif isinstance(bound, Energy):
            size = exact(bound.radius)
        else:
            size = exact(bound.absolute) + exact(bound.relative) * max(recorded(), -recorded())
        return -size, size

    def times(self, item: Relation | Stable) -> list[int]:
        times = self.statement.times(item)
        return [0] if times is None else times.tolist()

    def true(self, node: Node) -> Node:
        return replace_names(
            node, lambda n: difference(_recorded(n), replace(n, noise=False)) if n.noise else n
        )

    def _as_recorded(self, node: Node) -> Node:
        def value(name: Name) -> Node:
            if name.symbol.name in self.statement.parameters:
                return name
            if name.symbol.name in self.statement.unmeasured:
                raise name.span.error("this needs a recorded value, but the signal is unmeasured")
            return difference(_recorded(name), _recorded(name)) if name.noise else _recorded(name)

        return replace_names(node, value)

    def error(self, equation: Relation) -> Node:
        """The recorded left side less the true right side."""
        for name in names_in(equation.left):
            if isinstance(self.statement.noise.get(name.symbol.name), Quantiser):
                raise Rejected(f"'{name.span}' is quantised, so a fit has no regression error")
        return difference(self._as_recorded(equation.left), self.true(equation.right))

    def _equation(self, number: int, equation: Relation) -> _Condition:
        statement, binder, bound = self.statement, self.binder, self.statement.error_bounds[number]
        ((polynomial, zero),) = binder.conditions(equation, list(map(self.true, equation.parts)))
        times, left = self.times(equation), Polynomial.of(0)
        if not isinstance(bound, Absolute | PerSample | Energy):
            left = binder.lifting.polynomial(self._as_recorded(equation.left), equation.span)

        def allowed(time: int) -> Range:
            def size() -> Number:
                low, high = binder.enclose(binder.bind(left, time))
                return max(-low, high)

            return self._allowed(bound, time, size)

        if isinstance(bound, Energy):
            name = f"error#{number}"
            self.balls[name] = bound.radius, lambda _: ZERO
            error = binder.add_signal(name, ExactSignal(allowed, excludable=True))
            return _Condition(polynomial - error, lambda _: zero, times)
        # An exact equation holds at an outlier too, unless it is the only bound that could be broken.
        firm = is_zero(bound, statement.record) and (statement.noise or statement.has_equation_error)
        return _Condition(polynomial, allowed, times, None if firm else 0)

    def noise_constraints(self) -> list[Relation | Stable]:
        stated = self.statement.constraints
        return [i for i in stated if any(n.symbol.name in self.uncertain for n in names_in(*i.parts))]

    def constraints(self, items: Iterable[Relation | Stable]) -> list[_Condition]:
        found = []
        for item in items:
            lags = sorted({name.symbol.lag for name in names_in(*item.parts) if name.noise})
            parts, varying = list(map(self.true, item.parts)), self.statement.times(item) is not None
            for polynomial, ends in self.binder.conditions(item, parts, varying=varying):
                found.append(self._constraint(polynomial, ends, self.times(item), lags))
        return found

    def _constraint(
        self, polynomial: Polynomial, ends: Range, times: list[int], lags: list[int]
    ) -> _Condition:
        """Let an outlier at any noise sample of a constraint switch it off. Older samples get slack terms."""
        for lag in lags[1:] if self.statement.outliers else ():
            name = f"slack#{len(self.binder.signals)}"
            self.binder.add_signal(name, ExactSignal(lambda _: (ZERO, ZERO), excludable=True))
            polynomial += Polynomial.variable(Symbol(name, lag))
        return _Condition(polynomial, lambda _: ends, times, lags[0] if lags else None)

    def bind(self, conditions: Sequence[_Condition], others: Iterable[Polynomial] = ()) -> None:
        """Add the rows, in order of time."""
        system = self.binder.system
        self.binder.start([*(condition.polynomial for condition in conditions), *others])
        for time, number in sorted((t, n) for n, condition in enumerate(conditions) for t in condition.times):
            condition = conditions[number]
            sample = time - condition.lag if system.outliers and condition.lag is not None else ALWAYS
            polynomial = self.binder.bind(condition.polynomial, time)
            system.rows.append(ExactRow(polynomial, condition.range(time), sample, origin=(number, time)))

    def finish(self) -> System:
        """The system, with a ball on the samples in use of each signal that has one."""
        for name, (radius, middle) in self.balls.items():
            members = (
                (time, value) for (signal, time), value in self.binder.values.items() if signal == name
            )
            centre = {j: middle(time) for time, value in members for monomial in value for j in monomial}
            if centre:
                self.binder.system.balls.append(ExactBall(centre, exact(radius)))
        return self.binder.system

    def feasible(self) -> System:
        equations = [self._equation(*pair) for pair in enumerate(self.statement.equations)]
        self.bind([*equations, *self.constraints(self.statement.constraints)])
        return self.finish()


def _recorded(name: Name) -> Name:
    return replace(name, symbol=Symbol(f"{name.symbol.name}:recorded", name.symbol.lag), noise=False)
