"""A model's equations as assignments that give each signal from earlier ones."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import error_name
from boundfit.estimation.formulate.tape.solving import linear_parts, solve_for
from boundfit.estimation.formulate.tape.steps import ROOT_SUFFIX, Root
from boundfit.estimation.formulate.tape.steps import Assignment as Assignment
from boundfit.estimation.spec.noise import PerSample, is_zero
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.functions import VALUE, Function
from boundfit.expr.lifting import Auxiliary, Lifting
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.expr.syntax import Name, Relation, difference, names_in


@dataclass(frozen=True, eq=False)
class Recursion:
    """The steps that compute a model's signals at one time, each after those whose present values it uses.

    A signal without a step is a *source*: its values come from the data, or from a stated range.
    """

    steps: Mapping[str, Assignment]
    output: str
    shared: frozenset[str]  # the names that do not vary with time
    fallbacks: frozenset[str] = frozenset()  # the steps that are taken only where their source has no value
    basis: tuple[Monomial, ...] = ()  # monomials that `monomials` lists first, even if no step uses them
    targets: tuple[str, ...] = ()  # the signal that each equation gives

    def signals(self, step: Assignment) -> list[Symbol]:
        """The signals that the step uses, with their lags."""
        return [symbol for symbol in step.argument.symbols if symbol.name not in self.shared]

    @property
    def symbols(self) -> list[Symbol]:
        """Every signal that a step uses, with its lag."""
        return sorted({symbol for step in self.steps.values() for symbol in self.signals(step)})

    def dependencies(self, name: str) -> set[str]:
        """The signals that `name` depends on, at any lag."""
        found: set[str] = set()
        waiting = [name]
        while waiting:
            if (step := self.steps.get(waiting.pop())) is not None:
                waiting += (fresh := {symbol.name for symbol in self.signals(step)} - found)
                found |= fresh
        return found

    @property
    def states(self) -> list[str]:
        """The signals that depend on their own past."""
        return [name for name in self.steps if name in self.dependencies(name)]

    @property
    def implicit(self) -> list[str]:
        """The signals that are roots of implicit equations."""
        roots = (name for name, step in self.steps.items() if isinstance(step, Root))
        return list(dict.fromkeys(name.partition(ROOT_SUFFIX)[0] for name in roots))

    def infinite_band_notes(self) -> list[str]:
        """Why a band may be infinite, for each implicit signal."""
        return [
            f"A row has a finite band only where the equation for '{name}' is proved to have exactly one "
            f"solution, for every feasible model. It may have several, or none. A constraint such as "
            f"{name} >= 0 chooses among several."
            for name in self.implicit
        ]

    def split(self, term: Monomial) -> tuple[Monomial, Monomial]:
        """A term's shared factors, and its signals."""
        shared = tuple(pair for pair in term if pair[0].name in self.shared)
        return shared, tuple(pair for pair in term if pair not in shared)

    @property
    def monomials(self) -> list[Monomial]:
        """The products of shared variables in use. Those that multiply a computed signal come first."""
        parts = [self.split(term) for step in self.steps.values() for term in step.argument.terms]
        parts.sort(key=lambda part: not any(symbol.name in self.steps for symbol, _ in part[1]))
        return list(dict.fromkeys([*self.basis, *(shared for shared, _ in parts if shared)]))

    def driven_by(self, names: Collection[str]) -> Recursion:
        """Without offsets: the steps of these signals keep only the terms that use one of them."""

        def kept(step: Assignment) -> Assignment:
            terms = {t: v for t, v in step.argument.terms.items() if any(s.name in names for s, _ in t)}
            return replace(step, argument=Polynomial(terms))

        return replace(self, steps={n: kept(s) if n in names else s for n, s in self.steps.items()})

    def one_step(self, given: Iterable[str]) -> Recursion:
        """The steps of a single row, in which the past values of the `given` signals are sources."""
        past, steps = set(given), dict[str, Assignment]()

        def value(symbol: Symbol) -> Polynomial:
            name, lag = symbol
            if name not in self.steps or (lag and name in past):
                return Polynomial.variable(symbol)
            step, label = self.steps[name], f"{name}@{lag}"
            if isinstance(step, Root):
                inputs = {
                    f"{each}@{lag}": Assignment(VALUE, value(Symbol(each, lag))) for each in step.inputs
                }
                steps.update({**inputs, label: step.with_inputs(list(inputs))})
                return Polynomial.variable(label)
            parts = {each: value(Symbol(each.name, each.lag + lag)) for each in self.signals(step)}
            if step.function is VALUE:
                return step.argument.substitute(parts)
            steps[label] = Assignment(step.function, step.argument.substitute(parts))
            return Polynomial.variable(label)

        last = Assignment(VALUE, value(Symbol(self.output)))
        return Recursion({**steps, f"{self.output}@0": last}, f"{self.output}@0", self.shared)

    def bridging(self, given: Sequence[str], missing: Sequence[str]) -> Recursion:
        """As `one_step`, but where one of the `missing` signals has no value, its prediction stands in."""
        steps = dict[str, Assignment]()
        for name in (self.output, *missing):
            steps.update(replace(self, output=name).one_step(given).steps)
        steps |= {name: Assignment(VALUE, Polynomial.variable(f"{name}@0")) for name in missing}
        return ordered(Recursion(steps, f"{self.output}@0", self.shared, frozenset(missing)))


def recursion_of(
    statement: Statement, lifting: Lifting, output: str | None, *, every: bool = False
) -> Recursion:
    """Solve each equation for its newest signal, and keep the steps that the output needs.

    With `every`, the recursion is for the problem's own record, and keeps the steps of all equations.
    """
    equations = dict[str, tuple[Polynomial, Relation]]()
    for number, (equation, bound) in enumerate(zip(statement.equations, statement.error_bounds, strict=True)):
        for name in names_in(*equation.parts):
            if name.noise:
                raise name.span.error("a model that names noise(...) cannot be used to predict")
        polynomial = lifting.polynomial(difference(*equation.parts), equation.span)
        # A column of bounds that is 0 throughout the statement's record need not be so in another.
        if isinstance(bound, PerSample) or not is_zero(bound, statement.record):
            polynomial -= Polynomial.variable(error_name(number))
        candidates = [name for name in _candidates(statement, equation, output) if name not in equations]
        equations[_target(polynomial, candidates, equation, lifting)] = polynomial, equation
    steps, targets, solved = dict[str, Assignment](), list(equations), dict[str, dict[str, Assignment]]()
    for definition in lifting.definitions.values():
        if definition.name in lifting.signals:
            steps.update(function_steps(definition))
    # Unmeasured signals come first, so that a loop of equations is solved for its recorded signal.
    for target in sorted(targets, key=lambda name: name not in statement.unmeasured):
        solved[target] = solve_for(statement, target, equations, steps, on_record=every)
        steps |= solved[target]
    steps = {label: step for name in targets for label, step in solved[name].items()} | steps
    measured = [name for name in targets if name not in statement.unmeasured]
    if output is not None and output not in targets:
        raise InputError(f"output: the model gives {', '.join(targets)}, not '{output}'")
    shared = {*statement.parameters, *(lifting.definitions.keys() - lifting.signals)}
    model = Recursion(steps, output or (measured or targets)[0], frozenset(shared), targets=tuple(targets))
    return ordered(model, targets if every else ())


def _candidates(statement: Statement, equation: Relation, output: str | None) -> list[str]:
    """The signals that an equation may be meant to give, the likeliest first."""
    signals, alone = statement.vocabulary.signals, len(statement.equations) == 1
    names = [name for name, lag in signals(equation.left) if not lag]
    if isinstance(equation.right, Name) and not isinstance(equation.left, Name):
        names = [name for name, lag in signals(equation.right) if not lag] + names
    if alone and output is not None and Symbol(output) in signals(*equation.parts):
        return [output]
    return sorted(names, key=lambda name: name not in statement.noise and name not in statement.unmeasured)


def _target(polynomial: Polynomial, candidates: list[str], equation: Relation, lifting: Lifting) -> str:
    """The first candidate in which the equation is linear, or else the first on which it depends at all."""
    linear = [name for name in candidates if linear_parts(polynomial, Symbol(name))]
    used = lifting.dependencies([polynomial])
    for name in linear or [name for name in candidates if name in used]:
        return name
    raise equation.span.error("to predict, each equation must give a signal of its own, as in y[t] = ...")


def function_steps(auxiliary: Auxiliary) -> dict[str, Assignment]:
    """The step that gives an auxiliary quantity, after one step for each function in its formula."""
    name, function, steps = auxiliary.name, auxiliary.function, dict[str, Assignment]()
    if function.formula is None:
        return {name: Assignment(function, auxiliary.arguments[0])}

    def apply(part: Function, argument: Polynomial) -> Polynomial:
        steps[label := f"{name}:{len(steps)}"] = Assignment(part, argument)
        return Polynomial.variable(label)

    steps[name] = Assignment(VALUE, function.expand(apply, *auxiliary.arguments), auxiliary.tree)
    return steps


def ordered(recursion: Recursion, further: Sequence[str] = ()) -> Recursion:
    """Keep the steps that the output and the `further` signals need, each after those it uses."""
    wanted = {recursion.output, *further}
    needed = wanted.union(*map(recursion.dependencies, wanted))
    steps = {name: step for name, step in recursion.steps.items() if name in needed}
    uses = {
        name: [symbol.name for symbol in recursion.signals(step) if not symbol.lag and symbol.name in steps]
        for name, step in steps.items()
    }
    try:
        return replace(
            recursion, steps={name: steps[name] for name in TopologicalSorter(uses).static_order()}
        )
    except CycleError as error:
        names = ", ".join(dict.fromkeys(name for name in error.args[1] if name.isidentifier()))
        raise InputError(
            f"the model cannot predict: the present value of {names} depends on itself"
        ) from None
