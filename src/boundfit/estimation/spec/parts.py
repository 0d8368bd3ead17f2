"""The outputs of a statement, and its split into independent parts, whose feasible sets multiply to its own.

Two equations or constraints are in one part if they share an unknown: a parameter that is not fixed, a noisy
or unmeasured signal, or an initial value that is not a known number. They are also if one uses a signal that
the other gives, so that each part can be simulated alone. Outliers come from one budget, so they join all.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from boundfit.arith.interval import Interval
from boundfit.estimation.spec.continuous import PRIME
from boundfit.estimation.spec.noise import PerSample
from boundfit.estimation.spec.process import joined
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.syntax import Name, Relation, Stable, names_in


def given_signals(statement: Statement, equation: Relation) -> list[str]:
    """The signals that an equation may be meant to give, the likeliest first."""
    sides = [equation.left]
    if isinstance(equation.right, Name) and not isinstance(equation.left, Name):
        sides.insert(0, equation.right)
    names = [name.removesuffix(PRIME) for name, lag in statement.vocabulary.signals(*sides) if not lag]
    return [name for name in names if name in statement.noise or name in statement.unmeasured] or names


def outputs_of(statement: Statement) -> list[str]:
    """The recorded signals that the equations give, in the equations' order."""
    given: list[str] = []
    for equation in statement.equations:
        given += [name for name in given_signals(statement, equation) if name not in given][:1]
    return [name for name in given if name in statement.record.columns]


def gives(statement: Statement, signal: str) -> bool:
    return any(signal in given_signals(statement, equation) for equation in statement.equations)


def part_giving(statement: Statement, signal: str) -> Statement:
    """The independent part that gives the signal, or the whole statement if none does."""
    return next((part for part in independent_parts(statement) if gives(part, signal)), statement)


def _names(statement: Statement, item: Relation | Stable) -> set[str]:
    """The item's parameters and signals, and the parameters in the initial values of those signals."""
    names = {name.symbol.name.removesuffix(PRIME) for name in names_in(*item.parts)}
    formulas = [value[0] for name in names if isinstance(value := statement.initial.get(name), tuple)]
    return names | {name.symbol.name for name in names_in(*formulas)}


def independent_parts(statement: Statement) -> list[Statement]:
    """The parts, in the order of their first equations. A statement that does not split is its one part.

    What gives no recorded signal, such as a parameter that no equation uses, goes with the first part.
    """
    if len(statement.equations) < 2 or statement.outliers:
        return [statement]
    links = {*statement.noise, *statement.unmeasured}
    ranges = (*statement.parameters.items(), *statement.initial.items())
    links |= {name for name, box in ranges if isinstance(box, Interval) and not box.is_point}
    links |= {name for equation in statement.equations for name in given_signals(statement, equation)}
    items = (*statement.equations, *statement.constraints)
    names = [_names(statement, item) for item in items]
    groups: list[tuple[set[int], set[str]]] = []  # the numbers of some items, and their linking names
    for number, own in enumerate(names):
        touched = [({number}, own & links), *(group for group in groups if group[1] & own)]
        groups = [group for group in groups if not group[1] & own]
        groups.append(({k for each, _ in touched for k in each}, {n for _, each in touched for n in each}))
    outputs = set(outputs_of(statement))
    later = sorted((numbers for numbers, linking in groups if linking & outputs), key=min)[1:]
    if not later:
        return [statement]
    unused = {*statement.parameters, *statement.unmeasured}.difference(*names)
    return [
        _part(statement, [items[k] for k in sorted(numbers)], further.union(*(names[k] for k in numbers)))
        for numbers, further in [
            (set(range(len(items))).difference(*later), unused),
            *((numbers, set[str]()) for numbers in later),
        ]
    ]


def equation_numbers(part: Statement, whole: Statement) -> list[int]:
    """The number that each of the part's equations has in the whole."""
    return [k for k, each in enumerate(whole.equations) if any(each is own for own in part.equations)]


def _part(statement: Statement, items: Sequence[Relation | Stable], names: Collection[str]) -> Statement:
    own = set(map(id, items))
    pairs = zip(statement.equations, statement.error_bounds, strict=True)
    equations, errors = zip(*(pair for pair in pairs if id(pair[0]) in own), strict=True)
    noise = {name: form for name, form in statement.noise.items() if name in names}
    sizes = (form.column for form in (*noise.values(), *errors) if isinstance(form, PerSample))
    needed, record = {*names, *sizes, statement.time}, statement.record
    return replace(
        statement,
        record=replace(
            record, columns={name: each for name, each in record.columns.items() if name in needed}
        ),
        equations=equations,
        equation_error=errors if isinstance(statement.equation_error, tuple) else errors[0],
        constraints=tuple(each for each in statement.constraints if id(each) in own),
        parameters={name: box for name, box in statement.parameters.items() if name in names},
        unmeasured={name: box for name, box in statement.unmeasured.items() if name in names},
        noise=noise,
        initial={name: value for name, value in statement.initial.items() if name in names},
        process=statement.process
        and joined([each for each in statement.process.each if each.output in names]),
    )
