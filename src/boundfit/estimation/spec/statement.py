"""An estimation problem as the user stated it, with its names resolved, checked and joined to its data."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EVERYTHING, ZERO, Interval
from boundfit.errors import InputError
from boundfit.estimation.spec.continuous import (
    PRIME,
    check_errors,
    check_times,
    defined_signals,
    is_continuous,
    late_start_notes,
)
from boundfit.estimation.spec.noise import (
    NO_NOISE,
    Bound,
    Noise,
    PerSample,
    Quantiser,
    check_against_data,
    is_by_name,
    is_zero,
    read_noise,
)
from boundfit.estimation.spec.process import PROCESS, Process
from boundfit.estimation.spec.record import Record, TableLike
from boundfit.estimation.spec.values import (
    Place,
    check_keys,
    is_list,
    read_count,
    read_ends,
    read_number,
    read_priors,
    read_range,
    read_ranges,
    read_table,
    read_texts,
    shown,
)
from boundfit.expr.functions import ATAN
from boundfit.expr.lifting import Lifting
from boundfit.expr.parser import is_name, parse_constraint, parse_equation, parse_expression
from boundfit.expr.polynomial import Symbol, format_number
from boundfit.expr.syntax import (
    Call,
    Name,
    Node,
    Number,
    Product,
    Relation,
    Span,
    Stable,
    names_in,
    nearest,
    replace_names,
)

Item = TypeVar("Item", bound=Relation | Stable)
KEYS = ("model", "equation_error", "constraints", "outliers", "parameters", "unmeasured", "noise", "initial")
"""The keys that `read_statement` reads."""
NO_PARAMETERS = "Under [parameters], name each parameter with its range, such as a = [-inf, inf]."
PLACEHOLDER = "#none"
"""The fixed parameter of a model that has none, since every search needs one."""
BEFORE = ":before "
"""Joins a signal's name and a number of samples, to name its value that many samples before an experiment."""


def with_names(item: Item, replacement: Callable[[Name], Node]) -> Item:
    """The equation or constraint with each name replaced."""
    return with_parts(item, (replace_names(part, replacement) for part in item.parts))


def _pi(name: Name) -> Node:
    return Product((Number(Fraction(4)), Call(ATAN, (Number(Fraction(1)),), name.span)))


def with_parts(item: Item, nodes: Iterable[Node]) -> Item:
    parts = tuple(nodes)
    if isinstance(item, Relation):
        return replace(item, left=parts[0], right=parts[1])
    return replace(item, parts=parts)


@dataclass(frozen=True)
class Vocabulary:
    """The names in a problem. A declared name comes before a column of the same name."""

    variables: Collection[str]  # those that do not vary with time
    unmeasured: Collection[str] = ()
    tables: Sequence[TableLike] = ()
    noisy: Collection[str] = ()
    noun: str = "parameter"

    def checked(self, node: Node) -> Node:
        """The expression with its names checked, and with `pi` as the constant unless it is declared."""
        if not ("pi" in (*self.variables, *self.unmeasured) or any("pi" in table for table in self.tables)):
            node = replace_names(
                node, lambda name: _pi(name) if name.symbol.name == "pi" and not name.indexed else name
            )
        self._check(node)
        return node

    def _check(self, *nodes: Node) -> None:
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
        item = with_parts(item, map(self.checked, item.parts))
        lead = -min((symbol.lag for symbol in self.signals(*item.parts)), default=0)
        if lead <= 0:
            return item

        def delay(name: Name) -> Name:
            text, lag = name.symbol
            return name if text in self.variables else replace(name, symbol=Symbol(text, lag + lead))

        return with_names(item, delay)

    def _unknown(self, name: Name) -> InputError:
        text = name.symbol.name
        lacking = next((table for table in self.tables if text not in table), None)
        columns = [] if lacking is None else list(filter(is_name, lacking.names))
        match = nearest(text, [*(() if name.indexed else self.variables), *self.unmeasured, *columns])
        cause = f"unknown name '{text}': it is not a {self.noun}"
        if lacking is not None:
            cause += f" or a column of {lacking.source}."
            cause += "" if match and columns else lacking.hint(text)
            cause += "" if self.variables else f" {NO_PARAMETERS}"
        return name.span.error(cause, replacement=match)


@dataclass(frozen=True, eq=False, kw_only=True)
class Statement:
    """What is known: the data, the model, the priors and the bounds on the errors. No lag is negative."""

    record: Record
    equations: tuple[Relation, ...]
    constraints: tuple[Relation | Stable, ...]
    parameters: Mapping[str, Interval]
    unmeasured: Mapping[str, Interval]
    noise: Mapping[str, Noise]  # of the columns in use; the others are exact
    equation_error: Bound | tuple[Bound, ...]  # for all equations, or for each: see `error_bounds`
    outliers: int
    initial: Mapping[str, Interval | tuple[Node, Span]] = field(default_factory=dict)
    """A signal's range at each time before an experiment, or its value as an expression in the parameters."""
    time: str | None = None  # if the model has derivatives, the column that they are taken by
    process: Process | None = None  # set for the family `process`, whose equation only lists the names
    notes: tuple[str, ...] = ()  # what the user should know of how the problem was read
    outputs: tuple[str, ...] = ()  # of a named model, if it has several
    guess: Mapping[str, float] = field(default_factory=dict)  # of some parameters; it only guides searches

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.parameters, self.unmeasured, self.record.tables, self.noise)

    @property
    def error_bounds(self) -> tuple[Bound, ...]:
        """The bound on each equation's error."""
        stated = self.equation_error
        return stated if isinstance(stated, tuple) else (stated,) * len(self.equations)

    @property
    def has_equation_error(self) -> bool:
        return not all(is_zero(bound, self.record) for bound in self.error_bounds)

    @property
    def has_bound_to_scale(self) -> bool:
        """Whether a factor on the error bounds would change anything."""
        forms = (*self.noise.values(), *self.error_bounds)
        return not all(isinstance(each, Quantiser) or is_zero(each, self.record) for each in forms)

    def _bound_column(self, item: Relation | Stable) -> list[Symbol]:
        """The column that bounds the error of this item, if it is an equation and has one."""
        bounds = zip(self.equations, self.error_bounds, strict=True)
        return [Symbol(b.column) for equation, b in bounds if equation is item and isinstance(b, PerSample)]

    @property
    def lag(self) -> int:
        """The longest lag in any equation or constraint."""
        parts = (part for item in (*self.equations, *self.constraints) for part in item.parts)
        return max(symbol.lag for symbol in self.vocabulary.signals(*parts))

    def within(self, ranges: Mapping[str, tuple[float, float]]) -> Statement:
        """The statement with each parameter's prior cut down to its range."""
        boxes = {
            name: box.intersect(Interval.between(*ranges[name])) for name, box in self.parameters.items()
        }
        return replace(self, parameters=boxes)

    def guessed_points(self) -> list[Floats]:
        """The guess as a point of the prior box, if there is one. Other parameters are in mid-range, or 0."""
        if self.guess.keys().isdisjoint(self.parameters):
            return []
        box = Interval.concatenate(list(self.parameters.values()))
        middles = zip(self.parameters, box.mid, strict=True)
        return [np.clip([self.guess.get(name, middle) for name, middle in middles], box.lo, box.hi)]

    def with_placeholder(self) -> Statement:
        return self if self.parameters else replace(self, parameters={PLACEHOLDER: ZERO})

    def within_stable_box(self) -> Statement:
        """With the box that `stable(1, c1, ..., cn)` implies: |ck| is at most the binomial coefficient.

        That bounds a parameter if ck is a multiple of it, as with a `radius`.
        """
        ranges = dict.fromkeys(self.parameters, (-math.inf, math.inf))
        for item in self.constraints:
            if isinstance(item, Stable) and item.parts[0] == Number(Fraction(1)) and len(item.parts) < 50:
                for k, part in enumerate(item.parts):
                    most = Fraction(math.comb(len(item.parts) - 1, k))
                    while isinstance(part, Product) and len(part.parts) == 2:
                        factor, rest = part.parts
                        if not (isinstance(factor, Number) and factor.value):
                            break
                        most, part = most / abs(factor.value), rest
                    if isinstance(part, Name) and part.symbol.name in ranges:
                        size = min(float(Interval.of(most).hi), ranges[part.symbol.name][1])
                        ranges[part.symbol.name] = (-size, size)
        within = self.within(ranges)
        return within if all(box.lo <= box.hi for box in within.parameters.values()) else self

    def times(self, item: Relation | Stable) -> Ints | None:
        """The times at which an equation or constraint holds. None if it names no signal."""
        symbols = self.vocabulary.signals(*item.parts)
        if not symbols:
            return None
        return self.record.times([*symbols, *self._bound_column(item)])

    def instances(self, equation: Relation) -> list[tuple[Relation, Ints]]:
        """The forms of an equation, each with the times at which it holds.

        The equation itself comes first. The others are for an experiment's first rows, and have the values
        from `initial` in place of samples before the experiment.
        """
        symbols, times = self.vocabulary.signals(*equation.parts), self.times(equation)
        assert times is not None
        if not self.initial or any(name.noise and name.symbol.lag for name in names_in(*equation.parts)):
            return [(equation, times)]
        error = self._bound_column(equation)
        forms: dict[object, tuple[Relation, Ints]] = {None: (equation, times)}
        for row in range(min(max(lag for _, lag in symbols), int(np.diff(self.record.starts).max()))):
            earlier = tuple(symbol for symbol in symbols if symbol.lag > row)
            if all(name in self.initial or name in self.unmeasured for name, _ in earlier):
                later = [Symbol("", row), *error, *(symbol for symbol in symbols if symbol.lag <= row)]
                times = np.intersect1d(self.record.starts[:-1] + row, self.record.times(later))
                alike = all(isinstance(self.initial.get(name), tuple) for name, _ in earlier)
                key, form = earlier if alike else row, with_names(equation, partial(self._at_row, row))
                forms[key] = form, np.union1d(forms.get(key, (form, times))[1], times)
        return [(form, times) for key, (form, times) in forms.items() if key is None or len(times)]

    def _at_row(self, row: int, name: Name) -> Node:
        """What a name stands for at this row of an experiment.

        A sample before the experiment becomes its expression from `initial`, or else an unknown of its own.
        """
        text, lag = name.symbol
        if lag <= row:
            return name
        if isinstance(value := self.initial.get(text), tuple):
            return value[0]
        return replace(name, symbol=Symbol(f"{text}{BEFORE}{lag - row}", row))


def read_constraints(value: object, vocabulary: Vocabulary, place: Place) -> tuple[Relation | Stable, ...]:
    """One constraint or a list, with its names checked."""
    texts = read_texts(value, place)
    return tuple(vocabulary.resolve(item) for text in texts for item in parse_constraint(*text))


def read_statement(tables: Sequence[TableLike], content: Mapping[str, Any], place: Place) -> Statement:
    """Check the values under `KEYS` and read the columns that they name. A value of None is not given."""
    parameters, guess = read_priors(content.get("parameters"), place / "parameters")
    unmeasured = read_ranges(content.get("unmeasured"), place / "unmeasured")
    for name in filter(parameters.__contains__, unmeasured):
        raise (place / "unmeasured" / name).error("this name is also a parameter")
    noise = {
        name: read_noise(value, place / "noise" / name)
        for name, value in read_table(content.get("noise"), place / "noise").items()
    }
    time, given = None, list[str]()
    if is_continuous(content):
        time, given = _read_flow(content, parameters, tables, place)
        hidden = [name for name in given if not all(name in table for table in tables)]
        unmeasured = {**dict.fromkeys(hidden, EVERYTHING), **unmeasured}
        for name in unmeasured.keys() - given:
            raise (place / "unmeasured" / name).error(
                "with derivatives, an unmeasured signal needs an equation"
            )
    vocabulary = Vocabulary(parameters, unmeasured, tables, noise)
    _check_noisy_names(vocabulary, place / "noise")
    equations = _read_equations(content.get("model"), vocabulary, place / "model")
    constraints = read_constraints(content.get("constraints"), vocabulary, place / "constraints")
    parts = [part for item in (*equations, *constraints) for part in item.parts]
    columns = list(dict.fromkeys(name for name, _ in vocabulary.signals(*parts) if name not in unmeasured))
    if time is not None:
        columns = [
            *dict.fromkeys([*(n for n in (*given, *columns) if n not in unmeasured and PRIME not in n), time])
        ]
    if not set(columns) - {time}:
        raise (place / "model").error("the model names no column of the data")
    _check_spellings([*columns, *noise], tables, place)
    used = {name: form for name, form in noise.items() if name in columns}
    error = _read_errors(content.get("equation_error"), equations, vocabulary, place / "equation_error")
    errors = error if isinstance(error, tuple) else (error,)
    outliers = content.get("outliers")
    statement = Statement(
        record=read_record(tables, columns, used, errors, place),
        equations=equations,
        constraints=constraints,
        parameters=parameters,
        unmeasured=unmeasured,
        noise=used,
        equation_error=error,
        outliers=0 if outliers is None else read_count(outliers, place / "outliers"),
        initial=_read_initial(content.get("initial"), equations, vocabulary, place / "initial"),
        guess=guess,
    )
    if time is not None:
        check_times(statement.record, time)
        check_errors(statement.record, given, used, errors, statement.outliers, place)
        process = content[PROCESS].on(statement.record) if PROCESS in content else None
        statement = replace(statement, time=time, process=process)
    _check_expansions(statement)
    unused = [
        f"[noise] has '{name}', which no equation or constraint uses." for name in noise if name not in used
    ]
    return replace(statement, notes=(*_data_notes(statement), *_name_notes(statement), *unused))


def _read_flow(
    content: Mapping[str, Any], parameters: Mapping[str, Interval], tables: Sequence[TableLike], place: Place
) -> tuple[str, list[str]]:
    """The time's column, and the signals that a model with derivatives gives."""
    equations = [parse_equation(*text) for text in read_texts(content.get("model"), place / "model")]
    if not isinstance(time := content.get("time"), str):
        raise (place / "time").error('a derivative is taken by this column: name it, as in time = "seconds"')
    _check_column(time, tables, place / "time")
    return time, defined_signals(equations, parameters)


def _read_equations(value: object, vocabulary: Vocabulary, place: Place) -> tuple[Relation, ...]:
    equations = [parse_equation(*text) for text in read_texts(value, place)]
    rates = [
        name.symbol.name for each in equations for name in names_in(each.left) if PRIME in name.symbol.name
    ]
    vocabulary = replace(vocabulary, unmeasured=[*vocabulary.unmeasured, *rates])
    equations = list(map(vocabulary.resolve, equations))
    if not equations:
        raise place.error('give an equation, such as "y[t] = a*y[t-1] + b*u[t]"')
    for equation in equations:
        if not vocabulary.signals(*equation.parts):
            raise equation.span.error("this equation names no signal; put it in `constraints`")
    return tuple(equations)


def left_signal(equation: Relation, vocabulary: Vocabulary) -> str | None:
    """The signal by which an equation is known: the first one on its left side that has no lag."""
    return next((name for name, lag in vocabulary.signals(equation.left) if not lag), None)


def _read_errors(
    value: Any, equations: Sequence[Relation], vocabulary: Vocabulary, place: Place
) -> Bound | tuple[Bound, ...]:
    """One bound for all equations, or from a table by signal a bound for each. One left out is exact."""

    def read(stated: object, where: Place) -> Bound:
        bound = NO_NOISE if stated is None else read_noise(stated, where)
        if isinstance(bound, Quantiser):
            raise where.error("thresholds describe a sensor; give them for its column under [noise]")
        return bound

    names = [left_signal(equation, vocabulary) or "" for equation in equations]
    if not is_by_name(value, known := list(filter(None, names))):
        return read(value, place)
    check_keys(value, known, place, "output")
    bounds = tuple(read(value.get(name), place / name) for name in names)
    return bounds if len(bounds) > 1 else bounds[0]


def _read_initial(
    table: object, equations: Sequence[Relation], vocabulary: Vocabulary, place: Place
) -> dict[str, Interval | tuple[Node, Span]]:
    signals = vocabulary.signals(*(part for equation in equations for part in equation.parts))
    found: dict[str, Interval | tuple[Node, Span]] = {}
    for name, value in (given := read_table(table, place)).items():
        check_keys(given, [*dict.fromkeys(name.removesuffix(PRIME) for name, _ in signals)], place, "signal")
        where = place / name
        if is_list(value):
            low, high = read_ends(value, where)
            if low != high:
                found[name] = read_range(value, where)
                continue
            value = low
        if isinstance(value, Real | Decimal) and not isinstance(value, bool):
            if not isinstance(number := read_number(value, where), Fraction):
                raise where.error("an initial value must be finite")
            value = format_number(number)
        if not isinstance(value, str):
            raise where.error(f"expected a number, a range or an expression in quotes, not {shown(value)}")
        node = vocabulary.checked(parse_expression(value, str(where)))
        found[name] = node, (span := Span(value, 0, len(value), str(where)))
        if vocabulary.signals(node):
            raise span.error("an initial value may name parameters only")
        Lifting().polynomial(node, span)
    return found


def _check_noisy_names(vocabulary: Vocabulary, place: Place) -> None:
    for name in vocabulary.noisy:
        if name in vocabulary.variables or name in vocabulary.unmeasured:
            raise (place / name).error("noise belongs to a column, but this is a parameter or is unmeasured")
        _check_column(name, vocabulary.tables, place / name)


def _check_column(name: str, tables: Sequence[TableLike], place: Place) -> None:
    for table in tables:
        if name not in table:
            advice = (
                " That key goes above the first [table]." if name in ("data", *KEYS) else table.hint(name)
            )
            raise place.error(f"{table.source} has no column '{name}'.{advice}")


def _check_spellings(names: Sequence[str], tables: Sequence[TableLike], place: Place) -> None:
    """Two spellings of one column would be two signals, and a noise bound would miss one of them."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().replace("_", ""), name)
        if other != name and not all({name, other} <= set(table.names) for table in tables):
            raise place.error(f"'{other}' and '{name}' name the same column: use one spelling throughout")


def read_record(
    tables: Sequence[TableLike],
    columns: list[str],
    noise: Mapping[str, Noise],
    errors: Sequence[Bound],
    place: Place,
) -> Record:
    """Read the columns. A value counts as missing if its per-sample error bound is missing."""
    forms = [(name, form, place / "noise" / name) for name, form in noise.items()]
    listed = [*forms, *((None, error, place / "equation_error") for error in errors)]
    bounds = {form.column: where for _, form, where in listed if isinstance(form, PerSample)}
    for name, where in bounds.items():
        _check_column(name, tables, where / "column")
    record = Record.read(tables, list(dict.fromkeys([*columns, *bounds])))
    for column, form, where in listed:
        check_against_data(form, column, record, where)
        if column is not None and isinstance(form, PerSample):
            record.columns[column][np.isnan(record.columns[form.column])] = np.nan
    for values in record.columns.values():
        values.flags.writeable = False
    return record


def _check_expansions(statement: Statement) -> None:
    """Expand every expression, so that one that is too large is refused now and not by a later question."""
    lifting = Lifting([*statement.record.columns, *statement.unmeasured])
    for item in (*statement.equations, *statement.constraints):
        for part in item.parts:
            lifting.polynomial(part, item.span)


def _data_notes(statement: Statement) -> Iterator[str]:
    record = statement.record
    for table in record.tables:
        yield from table.notes
    for item in (*statement.equations, *statement.constraints) if statement.time is None else ():
        if (times := statement.times(item)) is None:
            continue
        lag = max(symbol.lag for symbol in statement.vocabulary.signals(*item.parts))
        possible = int(record.reaching(lag).sum())
        if not len(times):
            longest = int(np.diff(record.starts).max())
            cause = (
                "each lacks a value" if possible else f"it spans {lag + 1} samples, and there are {longest}"
            )
            raise item.span.error(f"this holds at no sample: {cause}")
        if len(times) < possible:
            dropped = possible - len(times)
            yield f"Missing values: dropped {dropped:,} of the {possible:,} rows of '{item.span}'."


def _name_notes(statement: Statement) -> Iterator[str]:
    items = (*statement.equations, *statement.constraints)
    formulas = [value[0] for value in statement.initial.values() if isinstance(value, tuple)]
    used = {
        name.symbol.name.removesuffix(PRIME)
        for name in names_in(*formulas, *(part for item in items for part in item.parts))
    }
    yield from _initial_notes(statement)
    for name in (*statement.parameters, *statement.unmeasured):
        if name not in used:
            yield f"'{name}' is declared, but no equation or constraint uses it."
        if any(name in table and name in table.names for table in statement.record.tables):
            yield f"'{name}' is declared, so the column of that name is not used."


def _initial_notes(statement: Statement) -> Iterator[str]:
    parts = [part for equation in statement.equations for part in equation.parts]
    lagged = dict.fromkeys(name for name, lag in statement.vocabulary.signals(*parts) if lag)
    rates = [symbol.name for symbol in statement.vocabulary.signals(*parts)]
    for name in statement.initial:
        if name not in lagged and name + PRIME not in rates:
            yield f"[initial] has '{name}', whose earlier values no equation uses."
    if statement.process is not None:
        yield from statement.process.notes(statement.record)
    elif statement.time is not None and statement.initial:
        yield from late_start_notes(statement.record, statement.time)
