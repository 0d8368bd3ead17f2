"""Finds the equations of an exact system that are bilinear, and states each for `contractors.vertices`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.program.tape import Bilinear
from boundfit.proof.check.exact import ONE, ZERO, Rejected, above, approximate, finite
from boundfit.proof.check.simplices import first_simplex
from boundfit.proof.check.space import Part
from boundfit.proof.check.vertices import Coordinates, Line, middle_and_radius, sum_of_limits
from boundfit.proof.write.programs import interval_of, variables_of

_MOST_SPLIT = 8  # with more columns that multiply noise, too many simplices are needed
_VALUE = ""  # the name of the signal that is the rows' values, where an equation has an error


@dataclass(frozen=True)
class Stated:
    """One equation on a part, for the checker and for the solver."""

    header: dict[str, Any]  # the step without its tree
    equation: Bilinear
    box: Interval  # of (a, b)
    limits: Sequence[Line]
    stable: Sequence[int]  # the checker's number for each polynomial in `equation.stable`


def bilinear_equations(part: Part) -> list[list[int]]:
    """The row numbers of each equation in which columns multiply noise that no other equation constrains.

    Only equations whose rows share noise count: cuts take rows one by one, which is enough for the others.
    """
    space, system = part.space, part.space.system
    groups, users = defaultdict[int, list[int]](list), defaultdict[int, set[int | None]](set)
    for number, row in enumerate(system.rows):
        for j in variables_of(row.polynomial):
            users[j].add(row.origin and row.origin[0])
        if row.origin is not None:
            groups[row.origin[0]].append(number)
    found = []
    for rows in () if system.outliers or system.balls else groups.values():
        terms = {monomial for number in rows for monomial in space.rows[number].polynomial}
        noise = {monomial: [j for j in monomial if j in system.origins] for monomial in terms}
        uses = [
            j for number in rows for j in variables_of(space.rows[number].polynomial) if j in system.origins
        ]
        if (
            all(len(own) <= 1 and all(len(users[j]) == 1 for j in own) for own in noise.values())
            and any(own and len(monomial) > 1 for monomial, own in noise.items())
            and len(set(uses)) < len(uses)
            and all(finite(*space.rows[number].range) for number in rows)
        ):
            found.append(rows)
    return found


def state(part: Part, rows: list[int]) -> Stated | None:
    """None if a range is infinite, or the coefficients of the noise vary with time."""
    space = part.space
    terms = {monomial for number in rows for monomial in space.rows[number].polynomial}
    moving = {j for monomial in terms for j in monomial if part.box[j][0] != part.box[j][1]}
    used = moving & set(space.columns)
    split = sorted(used & {j for monomial in terms if (moving - used) & set(monomial) for j in monomial})
    variables = [*split, *sorted(used - set(split))]
    if not (0 < len(split) <= _MOST_SPLIT and all(finite(*part.box[j]) for j in moving)):
        return None
    if split[-1] >= len(space.system.names):  # simplices of products would not keep to their factors' values
        return None
    coordinates, stable = Coordinates(part, variables, len(split)), {}
    try:
        equation = _convolution(coordinates, rows)
    except Rejected:
        return None
    for number, parts in enumerate(space.stable):
        with suppress(Rejected):
            stable[number] = _intervals([coordinates.linear(each, coordinates.size) for each in parts])
    pairs = list(_linear_ends(coordinates))
    limits = coordinates.limits(pairs)
    faces, corners = _smallest_simplex(limits, coordinates.size)
    header = {
        "columns": [space.columns.index(j) for j in variables],
        "split": len(split),
        "rows": rows,
        "limits": pairs,
        "faces": faces,
    }
    equation = equation._replace(stable=tuple(stable.values()), corners=corners)
    return Stated(header, equation, interval_of([part.box[j] for j in variables]), limits, list(stable))


def _intervals(lines: Sequence[Line]) -> Interval:
    return Interval.concatenate([interval_of([(x, x) for x in line])[None] for line in lines])


def _convolution(coordinates: Coordinates, numbers: list[int]) -> Bilinear:
    """The rows as one difference equation. Raises `Rejected` if they are not."""
    part, origins = coordinates.part, coordinates.part.space.system.origins
    lines, noises, radii = dict[int, Line](), dict[int, dict[tuple[str, int], Line]](), {}
    for row in map(part.row, numbers):
        assert row.origin is not None
        (data, noise), time = coordinates.expand(row.polynomial), row.origin[1]
        middle, radius = middle_and_radius(row.range)
        lines[time] = [data[0] - middle, *data[1:]]
        noises[time] = {(origins[j][0], time - origins[j][1]): line for j, line in noise.items()}
        radii.update({origins[j]: middle_and_radius(part.box[j])[1] for j in noise})
        if radius:
            noises[time][_VALUE, 0], radii[_VALUE, time] = [ONE, *[ZERO] * (coordinates.size - 1)], radius
    pattern = {key: line for noise in noises.values() for key, line in noise.items()}
    for time, own in noises.items():
        if own != {(name, lag): line for (name, lag), line in pattern.items() if (name, time - lag) in radii}:
            raise Rejected("the coefficients of the noise vary with time")
    # The output comes first: the signal whose latest sample has a constant coefficient.
    latest = sorted(pattern, key=lambda key: (any(pattern[key][1:]), key[0] == _VALUE, key[1]))
    names, lags = list(dict.fromkeys(name for name, _ in latest)), 1 + max(lag for _, lag in pattern)
    times = range(min(lines) - lags + 1, max(lines) + 1)
    absent = [ZERO] * coordinates.width
    coefficients = [
        [pattern.get((name, lag), absent[: coordinates.size]) for lag in range(lags)] for name in names
    ]
    sizes = np.array([[above(radii.get((name, time), ZERO)) for time in times] for name in names])
    return Bilinear(
        variables=np.array(coordinates.variables),
        data=_intervals([lines.get(time, absent) for time in times]),
        coefficients=Interval.concatenate([_intervals(each)[None] for each in coefficients]),
        active=np.array([time in lines for time in times]),
        radii=sizes,
        scaled=Interval.of(np.zeros_like(sizes)),
        stable=(),
        corners=None,
        doubtful=np.zeros(len(times), dtype=np.bool_),
        outliers=0,
    )


def _linear_ends(coordinates: Coordinates) -> Iterator[list[int]]:
    """The finite ends of the rows that are linear in (a, b)."""
    system, rows = coordinates.part.space.system, coordinates.part.space.rows
    for number, row in enumerate(rows[: len(system.rows)]):
        if not any(j in system.origins for j in variables_of(row.polynomial)):
            with suppress(Rejected):
                if any(coordinates.linear(row.polynomial, coordinates.width)[1:]):
                    yield from (
                        [number, side] for side, end in zip((-1, 1), row.range, strict=True) if finite(end)
                    )


def _smallest_simplex(limits: Sequence[Line], size: int) -> tuple[list[list[list[Any]]], Interval]:
    """The faces and vertices of a simplex around the box of a, or of a smaller one that successive rows form.

    The linear conditions for stability are such rows.
    """
    of_box = 2 * (size - 1)
    far = [[k + 1, 1 / approximate(limits[k][0] + limits[k + 1][0])] for k in range(0, of_box, 2)]
    choices: list[list[list[list[Any]]]] = [[*([[k, 1]] for k in range(0, of_box, 2)), far]]
    choices += [[[[first + k, 1]] for k in range(size)] for first in range(of_box, len(limits) - size + 1)]
    found = []
    for faces in choices:
        with suppress(Rejected):
            found.append((faces, first_simplex([sum_of_limits(limits, face) for face in faces])))
    faces, simplex = min(found, key=lambda each: abs(each[1].det()))
    return faces, _intervals(simplex.tolist())[:, 1:]
