"""Draws results on Matplotlib axes. Nothing here computes a bound."""

from __future__ import annotations

import io
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.estimation.results.answers import Bounds, Point, Prediction, Scan, Validation
from boundfit.estimation.results.channels import ByOutput
from boundfit.estimation.results.uses import Bode, States, Tube
from boundfit.report.description import MODES, basis_of, mode_of, unit_of
from boundfit.report.terminal_text import digits_for, outward
from boundfit.search.projection import Projection


@contextmanager
def _any_backend() -> Iterator[None]:
    """Lets Matplotlib be imported though MPLBACKEND names a backend that is not installed.

    Jupyter sets that variable for every program that it starts, in whatever environment.
    """
    name = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        if name is not None:
            os.environ["MPLBACKEND"] = name
    if name:
        with suppress(ValueError):
            sys.modules["matplotlib"].rcParams["backend"] = name


with _any_backend():
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.patches import PathPatch, Polygon, Rectangle
    from matplotlib.path import Path
    from matplotlib.text import Text
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

_Result = TypeVar("_Result", bound=ByOutput)
WIDE, SQUARE = (9.0, 3.6), (4.9, 4.3)
INK, FILL, BLUE, RED = "#1c2430", "#a9c6e8", "#1f5fa8", "#c8401e"
_MARKERS = (("x", RED), ("o", INK), ("s", "#19733a"), ("^", "#7a3fa0"), ("D", "#946200"))
_OUTER: dict[str, Any] = {"color": FILL, "lw": 11, "solid_capstyle": "butt"}
_INNER: dict[str, Any] = {"color": BLUE, "lw": 2, "marker": "|", "ms": 11}
_DPI = 150
_DELAYS = 7  # the most delays that the picture of a scan has a line for
_LITERAL: dict[str, Any] = {"usetex": False, "parse_math": False}  # a name is neither TeX nor mathematics


def new_axes(size: tuple[float, float], *, surface: bool = False, shown: bool = False) -> Axes:
    """Axes on a new figure. Unless it is to be `shown`, pyplot does not know it, so it needs no screen."""
    figure = _pyplot_figure(size) if shown else Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot(projection="3d" if surface else None)
    _without_tex(axes)
    return axes


def new_panels(rows: int, columns: int = 1, height: float = 1.7, *, shown: bool = False) -> list[Axes]:
    """As `new_axes`, for a grid of axes that share their x axis."""
    size = WIDE[0], 0.6 + height * rows
    figure = _pyplot_figure(size) if shown else Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=True, squeeze=False).flat)
    for axes in panels:
        _without_tex(axes)
    return panels


def output_panels(result: ByOutput, *, shown: bool = False) -> list[Axes]:
    """Axes on a new figure for each output of the result."""
    return (
        new_panels(len(result.channels), height=2.6, shown=shown)
        if result.channels
        else [new_axes(WIDE, shown=shown)]
    )


def by_output(panels: Sequence[Axes], result: _Result, draw: Callable[[Axes, _Result], None]) -> None:
    """Draw the outputs for which there are panels. Only the last panel keeps the label of the x axis."""
    for axes, each in zip(panels, result.each, strict=False):
        draw(axes, each)
    for axes in panels[:-1]:
        label_axes(axes, x="")


def bode_panels(result: Bode, *, shown: bool = False) -> list[Axes]:
    """Axes for each channel's magnitude and phase in turn. There is a column for each input."""
    outputs, inputs = (
        list(dict.fromkeys(names)) for names in zip(*(e.channel for e in result.each), strict=True)
    )
    grid = new_panels(2 * len(outputs), len(inputs), 1.7 if len(outputs) > 1 else 2.2, shown=shown)
    panels = [
        grid[(2 * outputs.index(each.output) + row) * len(inputs) + inputs.index(each.input)]
        for each in result.each
        for row in (0, 1)
    ]
    for axes in (axes for axes in grid if axes not in panels):
        axes.set_visible(False)
    return panels


def _pyplot_figure(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot

    try:
        return pyplot.figure(figsize=size, layout="constrained")
    except ImportError:  # the backend is missing, yet the figure can be saved
        pyplot.switch_backend("agg")
        return pyplot.figure(figsize=size, layout="constrained")


def _without_tex(axes: Any) -> None:
    """Turn off `text.usetex`, which needs LaTeX, on these axes. Ticks that are made later inherit that."""
    for text in axes.findobj(Text):
        text.set_usetex(False)
    for axis in axes.findobj(Axis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            if hasattr(formatter, "set_usetex"):
                formatter.set_usetex(False)
            else:  # Matplotlib before 3.10 has only the attribute
                vars(formatter)["_usetex"] = False


def label_axes(axes: Any, **labels: str) -> None:
    """Label the axes x, y or z."""
    for axis, text in labels.items():
        getattr(axes, f"set_{axis}label")(text, **_LITERAL)


def rendered(axes: Axes, kind: str) -> bytes:
    buffer = io.BytesIO()
    cast(Figure, axes.figure).savefig(buffer, format=kind, dpi=_DPI)
    return buffer.getvalue()


def add_legend(axes: Axes, columns: int = 3) -> None:
    legend = axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )
    for text in legend.get_texts():
        text.set(**_LITERAL)


def ranges_size(bounds: Bounds) -> tuple[float, float]:
    return 7.5, min(1.2 + 0.32 * (len(bounds.parameters) + len(bounds.functions)), 40.0)


def ranges(axes: Axes, bounds: Bounds) -> None:
    every = {**bounds.parameters, **bounds.functions}
    labels = []
    for row, each in enumerate(every.values()):
        outer, inner = np.array(each.outer), np.array(each.inner)
        size = float(np.abs(outer[np.isfinite(outer)]).max(initial=0.0)) or 1.0
        for ends, label, style in ((outer, "outer (proved)", _OUTER), (inner, "inner (attained)", _INNER)):
            axes.plot(np.clip(ends / size, -2, 2), [row, row], label=None if row else label, **style)
        labels.append(outward(*each.outer, digits_for(size, 100 * (each.outer[1] - each.outer[0]), 3)))
    axes.axvline(0, color=INK, lw=0.8)
    axes.set(xlim=(-1.08, 1.08), ylim=(len(every) - 0.4, -0.6))
    label_axes(axes, x="range, as a share of its largest size")
    axes.set_yticks(range(len(every)), list(every), **_LITERAL)
    values = axes.secondary_yaxis("right")
    values.set_ticks(range(len(every)), labels=labels)
    _without_tex(values)
    add_legend(axes)


def feasible_set(
    axes: Axes, projection: Projection, names: Sequence[str], estimates: Mapping[str, Point]
) -> None:
    corners = projection.boxes[:, [0, 2, 1, 2, 1, 3, 0, 3]].reshape(-1, 4, 2)
    region = PathPatch(Path.make_compound_path_from_polys(corners), color=FILL, lw=0.3, label="feasible set")
    axes.add_patch(region)
    region.set_clip_path(Polygon(projection.polygon, transform=axes.transData))
    low = np.maximum(projection.polygon.min(axis=0), corners.min(axis=(0, 1)))
    high = np.minimum(projection.polygon.max(axis=0), corners.max(axis=(0, 1)))
    axes.add_patch(Rectangle(tuple(low), *(high - low), fill=False, color=BLUE, lw=1, label="outer box"))
    for (label, point), (marker, colour) in zip(estimates.items(), itertools.cycle(_MARKERS)):
        place = (point[names[0]], point[names[1]])
        axes.plot(*place, marker=marker, color=colour, mfc="none", mew=1.6, ms=8, ls="", label=label)
    axes.use_sticky_edges = False
    axes.margins(0.06)
    axes.autoscale_view()
    axes.locator_params(nbins=5)
    label_axes(axes, x=names[0], y=names[1])
    add_legend(axes, 2 if len(estimates) > 1 else 3)


def value_curve(
    axes: Axes, name: str, values: tuple[Floats, Floats], bound: Floats, worst: Floats, at: float
) -> None:
    axes.plot(values[0], bound, color=INK, label="from the value polynomial")
    axes.plot(values[1], worst, color=BLUE, marker=".", label="true worst case")
    axes.axvline(at, color=RED, lw=1, ls=":", label="estimate")
    label_axes(axes, x=name, y="worst case")
    add_legend(axes, 2)


def value_surface(
    axes: Any, names: Sequence[str], grid: Sequence[Floats], bound: Floats, worst: Floats
) -> None:
    axes.plot_surface(*grid, worst, color=FILL, alpha=0.9, lw=0, label="true worst case")
    axes.plot_wireframe(*grid, bound, color=INK, lw=0.7, label="from the value polynomial")
    axes.locator_params(nbins=4)
    label_axes(axes, x=names[0], y=names[1], z="worst case")
    axes.view_init(elev=18, azim=-125)
    axes.set_box_aspect(None, zoom=0.88)
    add_legend(axes)


def _abscissa(axes: Axes, x: ArrayLike | None, count: int) -> Floats:
    if x is None:
        label_axes(axes, x="row")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return np.arange(1.0, count + 1)
    if np.shape(x) != (count,):
        raise InputError(f"x needs one value for each of the {count} rows")
    return np.asarray(x)


def _tube(axes: Axes, places: Floats, tube: Tube | Prediction, label: str) -> None:
    """Shade the proved and the attained range at each place. An infinite end runs off the axes."""
    rising = np.argsort(places, kind="stable")
    ends, x = np.array([tube.lower, tube.upper])[:, rising], places[rising]
    if (far := np.isinf(ends)).any() and len(known := ends[np.isfinite(ends)]):
        room = float(np.ptp(known)) or 1.0
        ends[far] = np.clip(ends[far], known.min() - room, known.max() + room)
        axes.set_ylim(known.min() - 0.2 * room, known.max() + 0.2 * room)
    axes.fill_between(x, *ends, facecolor=FILL, edgecolor=BLUE, lw=0.5, label=label)
    if tube.attained_lower is not None and tube.attained_upper is not None:
        reached = tube.attained_lower[rising], tube.attained_upper[rising]
        axes.fill_between(x, *reached, facecolor=BLUE, alpha=0.35, lw=0, label="attained")
    if len(places) <= 30:
        axes.vlines(x, *ends, color=BLUE, lw=1.5)


def bodes(panels: Sequence[Axes], result: Bode) -> None:
    """Draw the channels for which there is a pair of panels."""
    lowest: dict[str, Axes] = {}  # in each input's column; only this one keeps the label of the x axis
    for magnitude, phase, each in zip(panels[::2], panels[1::2], result.each, strict=False):
        _bode((magnitude, phase), each)
        if each.input in lowest:
            label_axes(lowest[each.input], x="")
        lowest[each.input] = phase
    for axes in lowest.values():
        axes.tick_params(labelbottom=True)
    add_legend(panels[0], 3 if len(panels) == 2 else 1)


def _bode(panels: Sequence[Axes], result: Bode) -> None:
    """Magnitude in decibels and phase in degrees. Ticks along the bottom mark the proved frequencies."""
    with np.errstate(divide="ignore"):
        decibels = Tube(*20 * np.log10(astuple(result.magnitude)))
        _tube(panels[0], result.frequencies, decibels, "proved at the marked frequencies")
        if result.uncertainty is not None:
            label = "distance from the nominal"
            panels[0].plot(result.frequencies, 20 * np.log10(result.uncertainty), ".", color=RED, label=label)
    _tube(panels[1], result.frequencies, Tube(*np.degrees(astuple(result.phase))), "")
    for axes in panels:
        axes.set_xscale("log" if result.frequencies.min() > 0 else "linear")
        marks = np.zeros(len(result.frequencies))
        axes.plot(result.frequencies, marks, "|", color=INK, ms=10, transform=axes.get_xaxis_transform())
    label_axes(panels[0], y=f"{result.output} / {result.input}, dB")
    label_axes(panels[1], x=f"frequency, {unit_of(result)}", y="phase, degrees")


def states(panels: Sequence[Axes], result: States, x: ArrayLike | None) -> None:
    for axes, (name, tube) in zip(panels, result.signals.items(), strict=True):
        _tube(axes, _abscissa(axes, x, len(tube.lower)), tube, f"proved, {basis_of(result)}")
        label_axes(axes, y=name)
        axes.label_outer()
    add_legend(panels[0])


def polygon(axes: Axes, points: Floats, names: Sequence[str]) -> None:
    """Draw the convex hull of the points."""
    from scipy.spatial import ConvexHull

    points = np.vstack([points] * 3)  # Qhull needs three points; its option QJ moves equal ones apart
    hull = ConvexHull((points - points[0]) / (np.ptp(points, axis=0) + 1e-300), qhull_options="QJ")
    axes.fill(*points[hull.vertices].T, facecolor=FILL, edgecolor=BLUE, label="polytope")
    axes.locator_params(nbins=5)
    label_axes(axes, x=names[0], y=names[1])
    add_legend(axes)


def band(axes: Axes, prediction: Prediction, x: ArrayLike | None, estimate: Floats | None = None) -> None:
    places = _abscissa(axes, x, len(prediction.lower))
    rising = np.argsort(places, kind="stable")
    label = f"bounds on the true {prediction.output}{mode_of(prediction)}"
    _tube(axes, places, prediction, label)
    if prediction.recorded is not None:
        size = 3 if len(places) > 100 else 6
        axes.plot(places, prediction.recorded, ".", color=INK, ms=size, label="recorded")
    if estimate is not None:
        axes.plot(places[rising], estimate[rising], color=RED, lw=0.9, label="estimate")
    label_axes(axes, y=prediction.output)
    add_legend(axes, 4)


def validation(axes: Axes, result: Validation, x: ArrayLike | None, *, errors: bool) -> None:
    places = _abscissa(axes, x, len(result.predicted))
    rising, mode = np.argsort(places, kind="stable"), MODES[result.mode]
    if errors:
        axes.axhline(0, color=INK, lw=0.8)
        label = f"recorded less predicted{mode}"
        axes.plot(places[rising], result.errors[rising], color=RED, lw=1, label=label)
    else:
        if result.recorded is not None:
            axes.plot(places[rising], result.recorded[rising], color=FILL, lw=3, label="recorded")
        axes.plot(places[rising], result.predicted[rising], color=INK, lw=0.9, label=f"predicted{mode}")
    label_axes(axes, y=f"error in {result.output}" if errors else result.output)
    add_legend(axes)


def scan(axes: Axes, result: Scan) -> None:
    """The best structure with each number of parameters: a line for each output, or for the best delays."""
    several, lines = len({trial.output for trial in result.trials}) > 1, dict[Any, dict[int, float]]()
    for trial in result.trials:
        line = lines.setdefault(trial.output if several else trial.orders.get("nk"), {})
        line.setdefault(trial.parameters, trial.factor.upper)
    for key in sorted(list(lines)[:_DELAYS], key=lambda key: (len(str(key)), str(key))):
        counts, factors = zip(*sorted(lines[key].items()), strict=True)
        axes.plot(counts, factors, marker=".", label=key if several or key is None else f"nk = {key}")
    for chosen in filter(None, result.suggestions or [result.suggested]):
        label = "suggested: " + ", ".join(f"{key} = {value}" for key, value in chosen.orders.items())
        axes.plot(chosen.parameters, chosen.factor.upper, "o", color=INK, mfc="none", ms=12, label=label)
        add_legend(axes, 4)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(0, None)
    label_axes(axes, x="parameters", y="least factor on the error bounds")
