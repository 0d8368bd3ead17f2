"""Pictures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from boundfit.api.docstrings import documented
from boundfit.api.minmax import MinMaxProblem, game_of
from boundfit.api.problem import Problem, source_of
from boundfit.api.resuming import Resume
from boundfit.api.source import Parameters
from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.game import game_problem
from boundfit.estimation.formulate.program.programs import center_problem, fit_problem
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.games import pictures
from boundfit.estimation.questions.polytope import projection
from boundfit.estimation.results.answers import Bounds, Estimate, Prediction, Result, Scan, Validation
from boundfit.estimation.results.uses import Bode, Polytope, States
from boundfit.estimation.run import Options, running
from boundfit.estimation.spec.statement import read_constraints
from boundfit.estimation.spec.values import Place, read_choice, read_count
from boundfit.program.program import MinMax
from boundfit.report import drawing
from boundfit.search.control import Control

if TYPE_CHECKING:  # `drawing` must be the first to import Matplotlib
    from matplotlib.axes import Axes

__all__ = [
    "band",
    "bode",
    "errors",
    "feasible_set",
    "polytope",
    "ranges",
    "scan",
    "states",
    "validation",
    "value_polynomial",
]

_Rows = TypeVar("_Rows", Prediction, Validation)
_PICTURE_GAP = 0.01
_SHARED = """
Parameters
----------
x : array, optional
    The position of each row on the horizontal axis, such as its time. Default: the row's number.
ax : Axes, optional
    Where to draw. Default: a new figure.
"""


def _axes(ax: Axes | None, size: tuple[float, float], *, surface: bool = False) -> Axes:
    return drawing.new_axes(size, surface=surface, shown=True) if ax is None else ax


def _panels(ax: Sequence[Axes] | None, count: int) -> list[Axes]:
    if ax is not None and np.shape(cast(Any, ax)) != (count,):
        raise InputError(f"ax: this picture needs a list of {count} axes")
    return drawing.new_panels(count, height=2.2, shown=True) if ax is None else list(ax)


def _by_output(result: _Rows, ax: Axes | None, draw: Callable[[Axes, _Rows], None]) -> Axes:
    """Draw each output in a panel of its own, or the first on the user's axes. Returns the first axes."""
    panels = drawing.output_panels(result, shown=True) if ax is None else [ax]
    drawing.by_output(panels, result, draw)
    return panels[0]


def _check(result: Result, kind: type[Result]) -> None:
    if not isinstance(result, kind):
        raise InputError(f"expected a {kind.__name__} result, not a {type(result).__name__}")
    if result.status == "empty":
        raise InputError("the status is empty, so there is nothing to draw")


@documented(_SHARED)
def ranges(bounds: Bounds, *, ax: Axes | None = None) -> Axes:
    """Draw each range on a scale of its own that holds 0, which shows its sign and its relative width.

    Parameters
    ----------
    bounds : Bounds
        A result of `Problem.bounds`.

    Examples
    --------
    >>> ranges(problem.bounds()).figure.savefig("ranges.png")  # doctest: +SKIP
    """
    _check(bounds, Bounds)
    drawing.ranges(ax := _axes(ax, drawing.ranges_size(bounds)), bounds)
    return ax


@documented(_SHARED, Problem.bounds)
def feasible_set(
    problem: Problem,
    x: str,
    y: str,
    *,
    estimates: Mapping[str, Parameters] | None = None,
    resume: Resume = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Draw the feasible set's projection on two parameters, with its box and labelled estimates.

    The region is a proved outer cover, so every feasible point is in it.

    Parameters
    ----------
    problem : Problem
        The problem whose set is drawn.
    x : str
        The parameter on the horizontal axis.
    y : str
        The parameter on the vertical axis.
    estimates : dict, optional
        Points to mark, by their labels. Each is an `Estimate`, a dict or a list of numbers.

    Examples
    --------
    >>> feasible_set(problem, "a", "b", estimates={"centre": problem.center()})  # doctest: +SKIP
    """
    points = {label: source_of(problem).point(estimate) for label, estimate in (estimates or {}).items()}
    with running(options) as control:
        cover = projection(source_of(problem).starting_from(resume).feasible_set(), x, y, control)
    drawing.feasible_set(ax := _axes(ax, drawing.SQUARE), cover, (x, y), points)
    return ax


def _minmax(problem: Problem | MinMaxProblem, estimate: Estimate, control: Control) -> MinMax:
    if isinstance(problem, MinMaxProblem):
        return game_problem(game_of(problem), control)
    polynomial, statement = estimate.value_polynomial, source_of(problem).statement
    assert polynomial is not None
    if estimate.criterion == "center":
        return center_problem(statement, control, norm=estimate.norm or 2, within="prior")
    box = {name: Interval.between(*ends) for name, ends in polynomial.box.items()}
    statement = replace(statement, parameters=box)
    stated = read_constraints(list(polynomial.constraints), statement.vocabulary, Place("domain"))
    prior = list(filter(Translation(statement).is_prior, stated))
    return fit_problem(statement, control, norm=estimate.norm or 2, within="prior", subject_to=prior)


def _decisions(values: Mapping[str, Any]) -> Floats:
    return np.column_stack([each.ravel() for each in np.broadcast_arrays(*values.values())])


@documented(_SHARED)
def value_polynomial(
    problem: Problem | MinMaxProblem,
    estimate: Estimate,
    x: str,
    y: str | None = None,
    *,
    points: int = 9,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Draw the two-stage method's bound against the true worst case, with all other names at the estimate.

    Nothing is drawn outside the polynomial's domain. The default `gap` is 0.01 here.

    Parameters
    ----------
    problem : Problem or MinMaxProblem
        The problem that gave the estimate.
    estimate : Estimate
        A result of the method "two-stage".
    x : str
        The name to vary. Alone, it gives curves.
    y : str, optional
        A second name to vary, which gives surfaces on 3-D axes.
    points : int
        The number of values of each name at which the true worst case is solved.
    """
    _check(estimate, Estimate)
    polynomial, at = estimate.value_polynomial, estimate.estimate
    if polynomial is None or at is None:
        raise InputError('this estimate has no value polynomial: use method="two-stage"')
    names = [read_choice(name, at, Place("name")) for name in ([x] if y is None else [x, y])]
    if x == y or (ax is not None and (ax.name == "3d") != (y is not None)):
        raise InputError("give one name and plain axes, or two different names and 3-D axes")
    count = read_count(points, Place("points"), least=2)
    grid = np.meshgrid(*(np.linspace(*polynomial.box[name], count) for name in names))
    values: dict[str, Any] = {**at, **dict(zip(names, grid, strict=True))}
    decisions = _decisions(values)
    if y is None:
        values[x] = np.linspace(*polynomial.box[x], 200)
    with running({"gap": _PICTURE_GAP, **options}) as control:
        game, worst = _minmax(problem, estimate, control), np.full(len(decisions), np.nan)
        solved, drawn = (
            pictures.in_domain(game, each, control, allowed=bool(polynomial.constraints))
            for each in (decisions, _decisions(values))
        )
        worst[solved] = pictures.worst_cases(game, decisions[solved], control)
    bound = np.where(drawn.reshape(values[x].shape), polynomial(values), np.nan)
    bound = bound if polynomial.power == 1 else np.maximum(bound, 0.0) ** (1 / polynomial.power)
    ax = _axes(ax, drawing.SQUARE, surface=y is not None)
    if y is None:
        drawing.value_curve(ax, x, (values[x], grid[0]), bound, worst, at[x])
    else:
        drawing.value_surface(ax, names, grid, bound, worst.reshape(bound.shape))
    return ax


@documented(_SHARED)
def band(prediction: Prediction, *, x: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw the prediction band and any recorded output. Without `ax`, several outputs get a panel each.

    Parameters
    ----------
    prediction : Prediction
        A result of `Problem.predict`.
    """
    _check(prediction, Prediction)
    return _by_output(prediction, ax, lambda axes, each: drawing.band(axes, each, x))


@documented(_SHARED)
def validation(result: Validation, *, x: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw the recorded and the predicted output. Without `ax`, several outputs get a panel each.

    Parameters
    ----------
    result : Validation
        A result of `Problem.validate`.
    """
    _check(result, Validation)
    return _by_output(result, ax, lambda axes, each: drawing.validation(axes, each, x, errors=False))


@documented(validation)
def errors(result: Validation, *, x: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw the recorded less the predicted output."""
    _check(result, Validation)
    return _by_output(result, ax, lambda axes, each: drawing.validation(axes, each, x, errors=True))


@documented(_SHARED)
def scan(result: Scan, *, ax: Axes | None = None) -> Axes:
    """Draw the least factor on the error bounds against the number of parameters, for each delay.

    Parameters
    ----------
    result : Scan
        A result of `Problem.scan`.
    """
    _check(result, Scan)
    drawing.scan(ax := _axes(ax, drawing.WIDE), result)
    return ax


@documented()
def bode(result: Bode, *, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the magnitude and the phase. Between the marked frequencies the shading proves nothing.

    Parameters
    ----------
    result : Bode
        A result of `Problem.bode`.
    ax : list of Axes, optional
        Two, for the magnitude and the phase; or two for each channel in turn. Default: a new figure.
    """
    _check(result, Bode)
    count = 2 if ax is None or np.shape(cast(Any, ax)) == (2,) else 2 * len(result.each)
    panels = drawing.bode_panels(result, shown=True) if ax is None else _panels(ax, count)
    drawing.bodes(panels, result)
    return panels


@documented(_SHARED)
def states(result: States, *, x: ArrayLike | None = None, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each signal's range on axes of its own.

    Parameters
    ----------
    result : States
        A result of `Problem.states`.
    ax : list of Axes, optional
        One for each signal. Default: a new figure.
    """
    _check(result, States)
    drawing.states(panels := _panels(ax, len(result.signals)), result, x)
    return panels


@documented(_SHARED)
def polytope(result: Polytope, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the polytope's projection on two parameters.

    Parameters
    ----------
    result : Polytope
        A result of `Problem.polytope` that has vertices.
    x : str, optional
        The parameter on the horizontal axis. Default: the first.
    y : str, optional
        The parameter on the vertical axis. Default: the second.
    """
    _check(result, Polytope)
    if len(result.names) < 2 or result.vertices is None:
        raise InputError("this needs the vertices of a polytope in two to six parameters")
    asked = zip((x, y), result.names, strict=False)
    names = [read_choice(name or default, result.names, Place("parameter")) for name, default in asked]
    if names[0] == names[1]:
        raise InputError("name two different parameters")
    corners = result.vertices[:, list(map(result.names.index, names))]
    drawing.polygon(ax := _axes(ax, drawing.SQUARE), corners, names)
    return ax
