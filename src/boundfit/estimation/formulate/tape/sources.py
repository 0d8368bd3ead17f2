"""The ranges of a recursion's inputs, errors and starting values, from a record and the stated bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import EPSILON, EVERYTHING, ZERO, Interval
from boundfit.errors import BlankColumnError, InputError
from boundfit.estimation.formulate.program.translation import error_name
from boundfit.estimation.formulate.tape.recursion import Assignment, Recursion
from boundfit.estimation.formulate.tape.steps import Root
from boundfit.estimation.spec.noise import (
    NO_NOISE,
    Absolute,
    Bound,
    Energy,
    PerSample,
    Quantiser,
    Relative,
    is_zero,
)
from boundfit.estimation.spec.record import Record, TableLike
from boundfit.estimation.spec.statement import Statement, read_record
from boundfit.estimation.spec.values import Place
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.functions import VALUE, Defined
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import Name


@dataclass(frozen=True, eq=False)
class Source:
    """The values that a signal may take at each time."""

    box: Interval
    present: Bools
    exact: bool = False  # the signal has one true value, and the box is only as wide as its rounding
    timeless: bool = False  # the box is the same at all times, those before the record too


@dataclass(frozen=True, eq=False)
class Sources:
    """The sources of a recursion, and the ranges of computed signals at times when they lack their lags."""

    record: Record  # each experiment may start with times before its first row
    signals: Mapping[str, Source]
    rows: Ints  # the row at each time; -1 before the first
    initial: frozenset[str] = frozenset()  # the signals that are given before the first row
    formulas: Mapping[str, Polynomial] = field(default_factory=dict)  # initial values that use parameters

    def by_formula(self, name: str) -> Bools:
        """The times at which the signal is given by its formula in the parameters."""
        return (self.rows < 0) & (name in self.formulas)

    def usable(self, symbols: Sequence[Symbol]) -> Bools:
        """For each time, whether all these values exist."""
        usable = self.record.reaching(max((symbol.lag for symbol in symbols), default=0))
        for name, lag in symbols:
            usable &= np.roll(self.signals[name].present, lag)
        return usable

    def at(self, symbol: Symbol, times: Ints) -> Interval:
        return self.signals[symbol.name].box[np.maximum(times - symbol.lag, 0)]


def has_values(table: TableLike, name: str) -> bool:
    """Whether the table has that column with some value in it. An output to be predicted may be all blank."""
    try:
        return name in table and bool(table.columns([name]))
    except BlankColumnError:
        return False


def initial_values(
    statement: Statement, lifting: Lifting
) -> tuple[dict[str, Interval], dict[str, Polynomial]]:
    """A range for each signal under [initial], and a formula for those that depend on parameters."""
    ranges, formulas = {}, {}
    for name, value in statement.initial.items():
        if isinstance(value, Interval):
            ranges[name] = value
        elif (polynomial := lifting.polynomial(*value)).symbols:
            ranges[name], formulas[name] = EVERYTHING, polynomial
        else:
            ranges[name] = Interval.of(polynomial.constant_term)
    return ranges, formulas


def read_sources(
    statement: Statement,
    recursion: Recursion,
    tables: Sequence[TableLike],
    initial: Mapping[str, Interval],
    *,
    also: Sequence[str] = (),
) -> Sources:
    """Read the recursion's inputs, the recorded outputs that it can start from, and the outputs in `also`."""
    names = list(dict.fromkeys([*(symbol.name for symbol in recursion.symbols), *also]))
    numbers = [number for number in range(len(statement.equations)) if error_name(number) in names]
    errors = {error_name(number): statement.error_bounds[number] for number in numbers}
    known = [name for name in names if name in statement.record.columns]
    needed = [name for name in known if name not in recursion.steps]
    starting = [
        name for name in known if name in recursion.steps and all(has_values(table, name) for table in tables)
    ]
    left = {
        error_name(number): _left_column(statement, statement.equations[number].left)
        for number in numbers
        if isinstance(statement.error_bounds[number], Relative)
    }
    noise = {name: statement.noise[name] for name in (*needed, *starting) if name in statement.noise}
    stretched = {name for name in left if _stretch_name(name) in names}
    scales = [
        column
        for name, column in left.items()
        if name not in stretched or all(has_values(table, column) for table in tables)
    ]
    columns = list(dict.fromkeys([*needed, *starting, *scales]))
    for table in tables:
        for name in columns:
            if name not in table:
                solvable = name in statement.noise and len(statement.equations) == 1 and name in needed
                raise InputError(
                    f"{table.source} has no column '{name}', which the model needs.{table.hint(name)}"
                    + f" To solve the equation for '{name}', name it as the output." * solvable
                )
    record = read_record(tables, columns or _any_column(tables), noise, [*errors.values()], Place())
    size, always = (len(record),), np.ones(len(record), dtype=np.bool_)
    signals = {name: column_source(statement, record, name) for name in (*needed, *starting)}
    signals |= {
        name: Source(box.broadcast(size), always, timeless=True) for name, box in statement.unmeasured.items()
    }
    for name, bound in errors.items():
        scale = record.columns.get(left[name], np.full(size, np.nan)) if name in left else np.zeros(size)
        present = ~np.isnan(record.columns[bound.column] if isinstance(bound, PerSample) else scale)
        box = bound.allowed(Interval.of(np.nan_to_num(scale)), record).broadcast(size)
        signals[name] = Source(box, present, timeless=not isinstance(bound, PerSample | Relative))
        if name in stretched and (ranges := _unrecorded_error(statement, bound, left[name])):
            signals[name] = Source(box.where(present, ranges[0]), always)
            signals[_stretch_name(name)] = Source(Interval.of(1.0).where(present, ranges[1]), always)
    sources = Sources(record, signals, np.arange(len(record)))
    return _started(sources, recursion, initial) if initial else sources


def _stretch_name(error: str) -> str:
    return f"stretch of the {error}"


def stretch_names(statement: Statement) -> set[str]:
    """The sources that `stretched_model` may add."""
    return {_stretch_name(error_name(number)) for number in range(len(statement.equations))}


def _unrecorded_error(statement: Statement, bound: Bound, column: str) -> tuple[Interval, Interval] | None:
    """For y = f + e with a relative bound on e, where y is not recorded: ranges of d and s in y = (f + d) s.

    The sensor's bound limits the value that would have been recorded, which gives |e| <= a + r |y|. For r < 1
    that holds just when |d| <= a and 1/(1 + r) <= s <= 1/(1 - r). None if there is no such limit.
    """
    noise, one = statement.noise.get(column, NO_NOISE), Interval.of(1.0)
    if not isinstance(bound, Relative) or not isinstance(noise, Absolute | Relative | Energy):
        return None
    share = noise.relative if isinstance(noise, Relative) else 0.0
    ratio = Interval.of(bound.relative) / (one - share)
    if share >= 1 or ratio.hi >= 1:
        return None
    size = (ratio * noise.allowed(ZERO, statement.record).mag + bound.absolute).hi
    return Interval.between(-size, size), (one / (one + ratio)).hull(one / (one - ratio))


def stretched_model(statement: Statement, model: Recursion, tables: Sequence[TableLike]) -> Recursion:
    """The model, with the factor of `_unrecorded_error` on each signal whose record has gaps."""
    steps = dict(model.steps)
    for number, equation in enumerate(statement.equations):
        error, name = error_name(number), equation.left.symbol.name if isinstance(equation.left, Name) else ""
        if name not in steps or steps[name].argument.terms.get(((Symbol(error), 1),)) != 1:
            continue
        if _unrecorded_error(statement, statement.error_bounds[number], name) and any(
            _has_gaps(table, name) for table in tables
        ):
            steps[name] = Assignment(VALUE, steps[name].argument * Polynomial.variable(_stretch_name(error)))
    return replace(model, steps=steps)


def _has_gaps(table: TableLike, name: str) -> bool:
    return not has_values(table, name) or bool(np.isnan(table.columns([name])[name]).any())


def _started(sources: Sources, recursion: Recursion, initial: Mapping[str, Interval]) -> Sources:
    """The sources with enough times before each experiment, at which the signals in `initial` are given."""
    lags = (max((s.lag for s in recursion.signals(step)), default=0) for step in recursion.steps.values())
    lead, starts = sum(lags), sources.record.starts
    rows = np.insert(sources.rows, np.repeat(starts[:-1], lead), -1)
    before, signals = rows < 0, {}
    for name in dict.fromkeys([*sources.signals, *initial]):
        own = sources.signals.get(name)
        box = ZERO.broadcast(rows.shape) if own is None else own.box[rows]
        present = ~before & (own is not None and own.present[rows])
        exact = own is not None and own.exact
        if (given := initial.get(name)) is not None:
            box = given.where(before, box)
            present, exact = present | before, exact and bool(given.rad <= 2 * EPSILON * given.mag)
        elif own is not None and own.timeless:
            present |= before
        signals[name] = Source(box, present, exact)
    record = Record(sources.record.tables, {}, starts + lead * np.arange(len(starts)))
    return Sources(record, signals, rows, frozenset(initial))


def _any_column(tables: Sequence[TableLike]) -> list[str]:
    """A column that tells the number of rows, where the model needs none."""
    if not tables[0].names:
        raise InputError(f"{tables[0].source} has no column of numbers")
    return [tables[0].names[0]]


def _left_column(statement: Statement, left: object) -> str:
    if not isinstance(left, Name) or left.symbol.lag or left.symbol.name not in statement.record.columns:
        raise InputError("to predict with a relative equation error, the left side must be a single column")
    return left.symbol.name


def column_source(statement: Statement, record: Record, name: str) -> Source:
    """The true values that a recorded column allows, given its noise bound."""
    values, noise = record.columns[name], statement.noise.get(name, NO_NOISE)
    recorded, present = Interval.of(np.nan_to_num(values)), ~np.isnan(values)
    if isinstance(noise, Quantiser):
        return Source(noise.truth(recorded.lo), present)
    exact = is_zero(noise, record)
    return Source(recorded - (ZERO if exact else noise.allowed(recorded, record)), present, exact)


def fold_data(recursion: Recursion, sources: Sources, lifting: Lifting) -> tuple[Recursion, Sources]:
    """Turn constants such as sqrt(2), and functions of exact data such as abs(u), into sources."""
    steps, signals = dict(recursion.steps), dict(sources.signals)
    folded, times = replace(sources, signals=signals), np.arange(len(sources.record))
    constants = lifting.constants & {
        symbol.name for step in steps.values() for symbol in step.argument.symbols
    }
    for name in constants:
        box = lifting.enclose(Polynomial.variable(name), {}).broadcast(times.shape)
        signals[name] = Source(box, np.ones(len(times), dtype=np.bool_), exact=True, timeless=True)
    for name, step in recursion.steps.items():
        symbols = step.argument.symbols
        is_data = all(s.name not in steps and s.name in signals and signals[s.name].exact for s in symbols)
        if is_data and name != recursion.output and name not in signals and not isinstance(step, Root):
            value = enclose_polynomial(step.argument, lambda symbol: folded.at(symbol, times))
            box = step.function.enclose(argument := value.broadcast(times.shape))
            defined = box.finite & ((argument.hi >= 0) | (step.function.defined is not Defined.NOT_NEGATIVE))
            signals[name] = Source(box, folded.usable(symbols) & defined, exact=True)
            del steps[name]
    return replace(recursion, steps=steps, shared=recursion.shared - constants), folded
