"""The named models of `FAMILIES`, which `written_out` turns into the keys of an ordinary problem.

The conventions are MATLAB's: A(q) = 1 + a1 q^-1 + ... has `na` coefficients after the 1, and
B(q) = q^-nk (b1 + b2 q^-1 + ...) has `nb`. Each of several outputs gets its own equation and parameters.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any

from boundfit.estimation.spec.noise import is_by_name
from boundfit.estimation.spec.process import PROCESS, written_process
from boundfit.estimation.spec.values import (
    Place,
    check_keys,
    is_list,
    read_choice,
    read_count,
    read_ends,
    read_number,
    read_table,
    read_texts,
    shown,
)
from boundfit.expr.limits import MAX_DEGREE, MAX_LAG
from boundfit.expr.parser import is_name
from boundfit.expr.polynomial import format_number

MAX_PARAMETERS = 2000
ORDER_KEYS = ("na", "nb", "nk", "degree")
_COMMON = ("family", "output", "inputs", "offset", "fixed")
_TOP_KEYS = {"data", "equation_error", "constraints", "outliers", "columns", "rows", "time"}
_DYNAMIC = ("na", "nb", "nk")
_LINEAR = (*_DYNAMIC, "stable", "minimum_phase", "gain")
_RESTING = (*_LINEAR, "at_rest")
_BY_INPUT = ("nb", "nk", "gain")
_TOO_LARGE = f"this model has more than {MAX_PARAMETERS:,} parameters, which is the limit"


@dataclass(frozen=True, kw_only=True)
class Orders:
    """The column names, orders and options that determine the equation of a named model."""

    output: str
    inputs: tuple[str, ...]
    na: int
    nb: tuple[int, ...]  # for each input
    nk: tuple[int, ...]
    degree: int
    scheduling: tuple[str, ...]
    offset: bool
    terms: tuple[Counter[tuple[str, int]], ...] | None = None  # of `narx` and `noe`, if some were chosen


@dataclass(eq=False)
class Structure:
    """Equations as they are written down, with their parameters in order of appearance."""

    orders: Orders
    label: str = ""  # with several outputs, this one's part of each name that is made up
    taken: set[str] = field(default_factory=set)  # the names of all outputs' columns and unknowns so far
    equations: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    a: list[str] = field(default_factory=list)  # the coefficients of A after the 1
    b: dict[str, list[str]] = field(default_factory=dict)  # the coefficients of B, for each input
    terms: list[str] = field(default_factory=list)  # a polynomial's products, in the order of `parameters`
    internal: str | None = None  # an unmeasured signal
    note: str | None = None
    rest: Mapping[str, str] | None = None  # each signal's value before the first sample, if it starts at rest

    def unused(self, name: str) -> str:
        """Return the name with the output's label after its stem, and with underscores until it is new."""
        stem, mark, rest = name.partition("_")
        name = f"{stem}{self.label}{mark}{rest}"
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def parameter(self, name: str) -> str:
        self.parameters.append(self.unused(name))
        return self.parameters[-1]

    def suffix(self, column: str) -> str:
        return f"_{column}" if len(self.orders.inputs) > 1 else ""

    def offset(self) -> list[str]:
        return [self.parameter("c")] if self.orders.offset else []

    def state(self, left: str, terms: Iterable[str]) -> None:
        self.equations.append(f"{left} = {' + '.join(terms)}".replace("+ -", "- "))

    def linear_terms(self, output: str, coefficient: Callable[[str], str] | None = None) -> list[str]:
        """Name the coefficients of A and B, and return the terms in the past of `output`."""
        make = coefficient or self.parameter
        self.a = [make(f"a{k}") for k in range(1, self.orders.na + 1)]
        for name, count in zip(self.orders.inputs, self.orders.nb, strict=True):
            self.b[name] = [make(f"b{k}{self.suffix(name)}") for k in range(1, count + 1)]
        return [f"-{a}*{_at(output, lag)}" for lag, a in enumerate(self.a, 1)]

    def input_terms(self, value: Callable[[str, int], str]) -> list[str]:
        """The terms of B, which multiply `value(input, lag)`."""
        delays = dict(zip(self.orders.inputs, self.orders.nk, strict=True))
        return [
            f"{b}*{value(name, lag)}" for name in self.b for lag, b in enumerate(self.b[name], delays[name])
        ]

    def powers(self, suffix: str = "") -> dict[int, str]:
        return {power: self.parameter(f"g{power}{suffix}") for power in range(2, self.orders.degree + 1)}


def _at(name: str, lag: int) -> str:
    return f"{name}[t-{lag}]" if lag else f"{name}[t]"


def _higher(powers: Mapping[int, str], value: str) -> list[str]:
    return [f"{name}*{value}^{power}" for power, name in powers.items()]


def _products(factors: Sequence[str], degree: int) -> Iterator[Counter[str]]:
    for count in range(1, degree + 1):
        yield from map(Counter, combinations_with_replacement(factors, count))


def _written(product: Counter[str]) -> str:
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in product.items())


def _linear(made: Structure) -> None:
    output = made.orders.output
    past = made.linear_terms(output)
    if made.rest is None:
        made.state(_at(output, 0), [*past, *made.input_terms(_at), *made.offset()])
        return
    rest = made.rest = {**made.rest, output: made.parameter("y0") if made.orders.offset else "0"}

    def change(name: str, lag: int) -> str:
        return (
            _at(name, lag) if rest[name] == "0" else f"({_at(name, lag)} - {rest[name]})".replace("- -", "+ ")
        )

    past = [f"-{a}*{change(output, lag)}" for lag, a in enumerate(made.a, 1)]
    made.state(_at(output, 0), [*past, *made.input_terms(change), *[rest[output]] * made.orders.offset])


def _hammerstein(made: Structure) -> None:
    past = made.linear_terms(made.orders.output)
    powers = {name: made.powers(made.suffix(name)) for name in made.orders.inputs}

    def shaped(name: str, lag: int) -> str:
        return f"({' + '.join([_at(name, lag), *_higher(powers[name], _at(name, lag))])})"

    made.state(_at(made.orders.output, 0), [*past, *made.input_terms(shaped), *made.offset()])
    made.note = "The nonlinearity has value 0 and slope 1 at 0, which fixes the scale between the blocks."


def _wiener(made: Structure) -> None:
    made.internal = made.unused("x")
    inner = _at(made.internal, 0)
    made.state(inner, [*made.linear_terms(made.internal), *made.input_terms(_at)])
    made.state(_at(made.orders.output, 0), [inner, *_higher(made.powers(), inner), *made.offset()])
    made.note = "The nonlinearity has slope 1 at 0, which fixes the scale between the blocks."


def _lure(made: Structure) -> None:
    output, first = made.orders.output, made.orders.inputs[0]
    past, powers = made.linear_terms(output), made.powers()

    def driven(name: str, lag: int) -> str:
        feedback = _higher(powers, _at(output, lag))
        return f"({' - '.join([_at(name, lag), *feedback])})" if name == first else _at(name, lag)

    made.state(_at(output, 0), [*past, *made.input_terms(driven), *made.offset()])
    made.note = (
        f"The feedback is subtracted from {first}, which fixes its scale. It has no linear term, "
        "since that cannot be told from A."
    )


def _lpv(made: Structure) -> None:
    def scheduled(stem: str) -> str:
        terms = [made.parameter(stem)]
        for product in _products(made.orders.scheduling, made.orders.degree):
            label = "_".join(product.elements())
            now = Counter({_at(name, 0): power for name, power in product.items()})
            terms.append(f"{made.parameter(f'{stem}_{label}')}*{_written(now)}")
        return f"({' + '.join(terms)})"

    output = made.orders.output
    made.state(
        _at(output, 0), [*made.linear_terms(output, scheduled), *made.input_terms(_at), *made.offset()]
    )


def _polynomial(made: Structure, left: str, products: Iterable[Counter[str]], stem: str) -> None:
    made.terms = list(map(_written, products))
    terms = [f"{made.parameter(f'{stem}{number}')}*{term}" for number, term in enumerate(made.terms, 1)]
    made.state(left, [*terms, *made.offset()])


def _lagged(orders: Orders) -> list[tuple[str, int]]:
    """The signals with their lags that the orders allow on the right side."""
    past = [(orders.output, lag) for lag in range(1, orders.na + 1)]
    inputs = zip(orders.inputs, orders.nb, orders.nk, strict=True)
    return past + [(name, lag) for name, count, delay in inputs for lag in range(delay, delay + count)]


def _nonlinear(made: Structure) -> None:
    orders = made.orders
    chosen = [Counter({_at(*factor): power for factor, power in t.items()}) for t in orders.terms or ()]
    every = _products([_at(*factor) for factor in _lagged(orders)], orders.degree)
    _polynomial(made, _at(orders.output, 0), chosen or every, "p")


def _static(made: Structure) -> None:
    _polynomial(made, made.orders.output, _products(made.orders.inputs, made.orders.degree), "b")


@dataclass(frozen=True)
class Family:
    """How a named model is written, its own keys, and where its errors must be bounded."""

    write: Callable[[Structure], None]
    keys: tuple[str, ...]
    errors: str = ""  # "equation", "output" or "all"; empty if any will do
    least_degree: int = 1


FAMILIES = {
    "fir": Family(_linear, ("nb", "nk", "minimum_phase", "gain", "at_rest")),
    "arx": Family(_linear, _RESTING, "equation"),
    "oe": Family(_linear, _RESTING, "output"),
    "eiv": Family(_linear, _RESTING, "all"),
    "hammerstein": Family(_hammerstein, (*_LINEAR, "degree"), least_degree=2),
    "wiener": Family(_wiener, (*_LINEAR, "degree", "internal"), least_degree=2),
    "lure": Family(_lure, (*_LINEAR, "degree"), least_degree=2),
    "lpv": Family(_lpv, (*_LINEAR, "degree", "scheduling")),
    "narx": Family(_nonlinear, (*_DYNAMIC, "degree", "terms"), "equation"),
    "noe": Family(_nonlinear, (*_DYNAMIC, "degree", "terms"), "output"),
    "static": Family(_static, ("degree",)),
}
MODEL_KEYS = tuple(dict.fromkeys([*_COMMON, *(key for family in FAMILIES.values() for key in family.keys)]))
_BY_OUTPUT = {*MODEL_KEYS, "poles"} - {"family", "output", "fixed"}


def written_out(content: Mapping[str, Any], place: Place) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the content with equations in place of a `model` table, and notes on its conventions."""
    if not isinstance(content.get("model"), Mapping):
        return dict(content), ()
    where = place / "model"
    given = {key: value for key, value in content["model"].items() if value is not None}
    name = read_choice(given.get("family"), [*FAMILIES, PROCESS], where / "family")
    outputs = output_names(given, where)
    tables = {output: for_output(given, output, where) for output in outputs}
    places = {output: _OutputPlace(where, given, output) for output in outputs}
    if name == PROCESS:
        return written_process(content, [(tables[output], places[output]) for output in outputs], place), ()
    family = FAMILIES[name]
    for key in given.keys() & _TOP_KEYS:
        raise (where / key).error("this key goes above the first [table]")
    for key in given.keys() & set(MODEL_KEYS) - {*_COMMON, *family.keys}:
        raise (where / key).error(f"the family {name} takes {', '.join(family.keys)}, but not this")
    check_keys(given, (*_COMMON, *family.keys), where)
    orders = [_read_orders(name, tables[output], places[output]) for output in outputs]
    taken = {column for each in orders for column in (each.output, *each.inputs, *each.scheduling)}
    structures = [Structure(each, f"_{each.output}" * (len(outputs) > 1), taken) for each in orders]
    initial = read_table(content.get("initial"), place / "initial")
    stated = content.get("constraints") or []
    constraints, internal = list(stated if is_list(stated) else [stated]), dict[str, Any]()
    for made in structures:
        table, own_place = tables[made.orders.output], places[made.orders.output]
        if _read_flag(table, "at_rest", own_place):
            made.rest = _resting_inputs(made.orders, initial, place / "initial")
        family.write(made)
        _check_errors(name, made.orders, content, place)
        constraints += _priors(made, table, own_place)
        if made.internal is not None:
            internal[made.internal] = _internal_range(made.internal, table, own_place)
    names = [parameter for made in structures for parameter in made.parameters]
    if len(names) > MAX_PARAMETERS and len(outputs) > 1:
        raise where.error(_TOO_LARGE)
    own: dict[str, Any] = {
        "model": [equation for made in structures for equation in made.equations],
        "parameters": _parameters(names, content.get("parameters"), given.get("fixed"), place),
        "constraints": constraints,
    }
    if any(made.rest is not None for made in structures):
        own["initial"] = _initial_at_rest(structures, initial)
    if internal:
        own["unmeasured"] = {**read_table(content.get("unmeasured"), place / "unmeasured"), **internal}
    return {**content, **own}, tuple(dict.fromkeys(made.note for made in structures if made.note))


def structure_of(content: Mapping[str, Any]) -> Structure:
    """The equations of a valid named model with one output, for the roles of its parameters."""
    model = for_output(content["model"], output_names(content["model"], Place())[0], Place())
    orders = _read_orders(model["family"], model, Place("model"))
    made = Structure(orders, taken={orders.output, *orders.inputs, *orders.scheduling})
    made.rest = dict.fromkeys(orders.inputs, "0") if model.get("at_rest") else None
    FAMILIES[model["family"]].write(made)
    return made


def output_names(model: Mapping[str, Any], place: Place) -> tuple[str, ...]:
    """The outputs of the `model` table at this place."""
    given = model.get("output")
    names = _read_names("y" if given is None else given, place / "output")
    if not names or len(set(names)) < len(names):
        raise (place / "output").error("name one output, or a list of different ones")
    return names


def _by_output(model: Mapping[str, Any], key: str) -> bool:
    """Whether this key's value is a table by output. Some keys also take a table by input."""
    if key not in _BY_OUTPUT or not isinstance(value := model.get(key), Mapping):
        return False
    return key not in _BY_INPUT or not value.keys().isdisjoint(output_names(model, Place()))


def for_output(model: Mapping[str, Any], output: str, place: Place) -> dict[str, Any]:
    """The `model` table of one output alone. `fixed` keeps the names that it has in the whole model."""
    own = {**model, "output": output}
    for key in model:
        if _by_output(model, key):
            check_keys(model[key], output_names(model, place), place / key, "output")
            own[key] = model[key].get(output)
    return {key: value for key, value in own.items() if value is not None}


class _OutputPlace(Place):
    """The place of a `model` table, under which a table by output leads on to one output's entry."""

    def __init__(self, place: Place, model: Mapping[str, Any], output: str) -> None:
        super().__init__(*place.keys, locator=place.locator)
        self.model, self.output = model, output

    def __truediv__(self, key: str | int) -> Place:
        below = super().__truediv__(key)
        return below / self.output if _by_output(self.model, str(key)) else below


def _internal_range(name: str, given: Mapping[str, Any], place: Place) -> Any:
    if not all(map(math.isfinite, read_ends(given.get("internal"), place / "internal"))):
        raise (place / "internal").error(
            f"give a finite range for {name}, the signal between the blocks, such as [-5, 5]. "
            "It is in the output's units, since the nonlinearity has slope 1 at 0"
        )
    return given["internal"]


def _initial_at_rest(structures: Sequence[Structure], initial: Mapping[str, Any]) -> dict[str, Any]:
    """`initial` with the steady values of the outputs, and without the inputs whose past is not used."""
    lagged: dict[str, bool] = {}
    for orders in (made.orders for made in structures):
        for name, count, delay in zip(orders.inputs, orders.nb, orders.nk, strict=True):
            lagged[name] = lagged.get(name, False) or count + delay > 1
    own = {name: value for name, value in initial.items() if lagged.get(name, True)}
    return own | {m.orders.output: m.rest[m.orders.output] for m in structures if m.rest is not None and m.a}


def _resting_inputs(orders: Orders, initial: Mapping[str, Any], place: Place) -> dict[str, str]:
    if orders.output in initial:
        raise (place / orders.output).error(
            "with at_rest, the output starts at its steady value: leave this out"
        )
    values = {}
    for name in orders.inputs:
        value = initial.get(name)
        if not isinstance(value, Real | Decimal) or not isinstance(
            number := read_number(value, place), Fraction
        ):
            raise (place / name).error(
                f"at_rest needs this input's value before the first row, such as {name} = 0"
            )
        values[name] = format_number(number)
    return values


def with_family(content: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return the named model in another family, with its error bound moved to where that family has errors.

    Keys that the family lacks are left out. Keys that it adds get their least values, and an output-error
    model is taken to be stable unless the content says otherwise.
    """
    family, model, changed = FAMILIES[name], content["model"], dict(content)
    if name == model["family"]:
        return changed
    added = {"na": 1, "nb": 1, "degree": family.least_degree, "stable": family.errors != "equation"}
    keys = (*_COMMON, *family.keys)
    changed["model"] = {
        key: value for key, value in {**added, **model, "family": name}.items() if key in keys
    }
    outputs, noise = output_names(model, Place()), dict(content.get("noise") or {})
    error = content.get("equation_error")
    if family.errors == "equation" and error is None and noise.keys() >= set(outputs):
        moved = {output: noise.pop(output) for output in outputs}
        changed |= {
            "equation_error": moved if len(outputs) > 1 else moved[outputs[0]],
            "noise": noise or None,
        }
    elif family.errors != "equation" and noise.keys().isdisjoint(outputs) and error is not None:
        moved = error if is_by_name(error, outputs) else dict.fromkeys(outputs, error)
        changed |= {"equation_error": None, "noise": {**noise, **moved}}
    return {key: value for key, value in changed.items() if value is not None}


def with_orders(content: Mapping[str, Any], orders: Mapping[str, Any]) -> dict[str, Any]:
    """Return the named model at other orders, without the priors of coefficients that it no longer has.

    It has all the terms of those orders, unless `orders` names some.
    """
    model = {**{key: value for key, value in content["model"].items() if key != "terms"}, **orders}
    bare = {**content, "model": {**model, "fixed": None}, "parameters": None}
    names, changed = written_out(bare, Place())[0]["parameters"], {**content, "model": model}
    for table, key in ((model, "fixed"), (changed, "parameters")):
        if table.get(key):
            table[key] = {name: value for name, value in table[key].items() if name in names}
    return changed


def _read_names(value: Any, place: Place) -> tuple[str, ...]:
    names = tuple(value) if is_list(value) else (value,)
    for name in names:
        if not isinstance(name, str) or not is_name(name):
            raise place.error(f"expected a column's name, not {shown(name)}. Give such a column an alias")
    return names


def _read_flag(given: Mapping[str, Any], key: str, place: Place, *, default: bool = False) -> bool:
    if not isinstance(value := given.get(key, default), bool):
        raise (place / key).error(f"expected true or false, not {shown(value)}")
    return value


def _read_radius(value: object, place: Place) -> Fraction:
    """The largest size that `stable` allows a pole, or 0 if it sets no limit."""
    if isinstance(value, bool):
        return Fraction(value)
    if not isinstance(value, Real | Decimal) or not 0 < (radius := read_number(value, place)) <= 1:
        raise place.error(
            "expected true, false, or the largest size of a pole: a number above 0 and at most 1, such as "
            f"0.98; not {shown(value)}"
        )
    return Fraction(radius)


def _read_orders(name: str, given: Mapping[str, Any], place: Place) -> Orders:
    family, defaults = FAMILIES[name], {"nk": 1, **({"degree": 1} if name in ("lpv", "static") else {})}
    inputs = _read_names(given.get("inputs", "u"), place / "inputs")
    scheduling = _read_names(given["scheduling"], place / "scheduling") if "scheduling" in given else ()
    if len({given["output"], *inputs}) <= len(inputs):
        raise place.error(f"the inputs must differ from each other and from the output {given['output']}")
    if name == "lpv" and not scheduling:
        raise (place / "scheduling").error(
            "name the column that the coefficients depend on, or a list of them"
        )
    if not inputs and name not in ("arx", "oe", "narx", "noe"):
        raise (place / "inputs").error("name at least one input")

    def counts(key: str, least: int, most: int, each: int = 1) -> tuple[int, ...]:
        if key not in family.keys or not each:
            return (0,) * each
        if (value := given.get(key, defaults.get(key))) is None:
            raise (place / key).error(f"the family {name} needs this, such as {key} = 2")
        if isinstance(value, Mapping) and key in _BY_INPUT:
            check_keys(value, inputs, place / key, "input")
            value = [value[column] for column in inputs if column in value]
        values = list(value) if is_list(value) and key in ("nb", "nk") else [value] * each
        if len(values) != each:
            raise (place / key).error(f"give one number, or one for each of the {each} inputs")
        found = tuple(read_count(item, place / key, least) for item in values)
        if max(found) > most:
            raise (place / key).error(f"the limit is {most:,}")
        return found

    orders = Orders(
        output=given["output"],
        inputs=inputs,
        na=counts("na", 0 if inputs else 1, MAX_PARAMETERS)[0],
        nb=counts("nb", 1, MAX_PARAMETERS, len(inputs)),
        nk=counts("nk", int(name == "lure"), MAX_LAG, len(inputs)),
        degree=counts("degree", family.least_degree, MAX_DEGREE - 2)[0],
        scheduling=scheduling,
        offset=_read_flag(given, "offset", place, default=name == "static"),
    )
    if "terms" in given:
        return replace(orders, terms=_read_terms(given["terms"], orders, place / "terms"))
    lags = orders.na + sum(orders.nb)
    factors = {"narx": lags, "noe": lags, "static": len(inputs)}
    size = math.comb(factors.get(name, len(scheduling)) + orders.degree, orders.degree)
    if size * (1 if name in factors else lags) > MAX_PARAMETERS:
        raise place.error(_TOO_LARGE)
    return orders


def read_term(text: str) -> Counter[tuple[str, int]]:
    """The power of each signal and lag in a product. It is empty if the text is no such product.

    >>> dict(read_term("y[t-1]^2 * u[t]"))
    {('y', 1): 2, ('u', 0): 1}
    """
    powers = Counter[tuple[str, int]]()
    for factor in "".join(text.split()).replace("**", "^").split("*"):
        if not (match := re.fullmatch(r"(\w+)\[t(?:-(\d{1,9}))?\](?:\^([1-9]\d?))?", factor)):
            return Counter()
        powers[match[1], int(match[2] or 0)] += int(match[3] or 1)
    return powers


def _read_terms(value: object, orders: Orders, place: Place) -> tuple[Counter[tuple[str, int]], ...]:
    terms, allowed = list[Counter[tuple[str, int]]](), _lagged(orders)
    if not 0 < len(texts := read_texts(value, place)) <= MAX_PARAMETERS:
        raise place.error(f"list from 1 to {MAX_PARAMETERS:,} terms, or leave this out to have them all")
    for number, (text, _) in enumerate(texts):
        where = place / number
        if not (term := read_term(text)):
            example = f"{_at(*allowed[0])}^2*{_at(*allowed[-1])}"
            raise where.error(f'expected a product of signals, such as "{example}", not {shown(text)}')
        for factor in term.keys() - set(allowed):
            listed = ", ".join(_at(*each) for each in allowed)
            raise where.error(f"na, nb and nk allow {listed}, but not {_at(*factor)}")
        if term.total() > orders.degree:
            raise where.error(f"this term has degree {term.total()}, but the model's is {orders.degree}")
        if term in terms:
            raise where.error("this term is listed twice")
        terms.append(term)
    return tuple(terms)


def _check_errors(name: str, orders: Orders, content: Mapping[str, Any], place: Place) -> None:
    """Raise an error unless there are error bounds where the family needs them."""
    errors, noise = FAMILIES[name].errors, read_table(content.get("noise"), place / "noise")
    hint = "If you know none, write 1: `noise` or `scan` then gives the least bound that fits"
    error, where = content.get("equation_error"), place / "equation_error"
    several = len(outputs := output_names(content["model"], place / "model")) > 1
    if isinstance(error, Mapping) and is_by_name(error, outputs):
        check_keys(error, outputs, where, "output")
        error, where = error.get(orders.output), where / orders.output
    if errors == "equation" and error is None:
        raise where.error(f"the family {name} needs this bound. {hint}")
    for column in {"output": [orders.output], "all": [orders.output, *orders.inputs]}.get(errors, ()):
        if column not in noise:
            raise (place / "noise").error(f"the family {name} needs a bound for '{column}'. {hint}")
    if error is None and (noise.keys().isdisjoint([orders.output, *orders.inputs]) if several else not noise):
        which = f" for '{orders.output}'" * several
        raise place.error(f"give a bound{which} as noise or as equation_error. {hint}")


def _parameters(names: Sequence[str], ranges: object, fixed: object, place: Place) -> dict[str, Any]:
    where = place / "model" / "fixed"
    priors, values = read_table(ranges, place / "parameters"), read_table(fixed, where)
    check_keys(priors, names, place / "parameters", "parameter")
    check_keys(values, names, where, "parameter")
    for name, value in values.items():
        if name in priors or not math.isfinite(read_number(value, where / name)):
            raise (where / name).error(
                "a fixed coefficient takes a finite value, and no range under parameters"
            )
    return {name: [values[name]] * 2 if name in values else priors.get(name) for name in names}


def _priors(made: Structure, given: Mapping[str, Any], place: Place) -> Iterator[str]:
    stable = _read_radius(given.get("stable", False), place / "stable")
    if stable and made.a:
        radius = [f"radius={format_number(stable)}"] * (stable < 1)
        yield f"stable({', '.join(['1', *made.a, *radius])})"
    if _read_flag(given, "minimum_phase", place):
        yield from (f"stable({', '.join(b)})" for b in made.b.values() if len(b) > 1)
    if (gain := given.get("gain")) is None:
        return
    if not isinstance(gain, Mapping) and len(made.b) != 1:
        raise (place / "gain").error("with several inputs, give a table of ranges by input")
    gains = gain if isinstance(gain, Mapping) else dict.fromkeys(made.b, gain)
    check_keys(gains, made.b, place / "gain", "input")
    below = f"({' + '.join(['1', *made.a])})"
    for name, ends in gains.items():
        for end, side in zip(read_ends(ends, place / "gain"), (">=", "<="), strict=True):
            if isinstance(end, Fraction):
                excess = f"{' + '.join(made.b[name])} - ({format_number(end)})*{below}"
                # This compares the gain B(1)/A(1) with `end`. Unless the model is stable, A(1) may be
                # negative, so the inequality is multiplied by A(1)^2 instead of A(1).
                yield f"{excess} {side} 0" if stable or not made.a else f"({excess})*{below} {side} 0"
