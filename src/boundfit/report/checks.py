"""The pictures by which a report's reader checks a model. Each returns axes of a new figure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.results.answers import Bounds
from boundfit.report.drawing import BLUE, FILL, INK, RED, add_legend, label_axes, new_panels

if TYPE_CHECKING:  # `drawing` must be the first to import Matplotlib
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_PANELS = 4000, 12


def _trace(axes: Axes, values: Floats, colour: str, label: str | None = None) -> None:
    """Draw values against the row. A long record is thinned to the extremes of each stretch of rows."""
    starts = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    ends = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    marker = "." if len(values) <= 60 else None
    axes.plot(np.repeat(starts + 1, 2), ends.ravel(), color=colour, lw=0.8, marker=marker, label=label)


def record(columns: Mapping[str, Floats]) -> Axes:
    panels = new_panels(len(columns))
    for axes, (name, values) in zip(panels, columns.items(), strict=True):
        _trace(axes, values, INK)
        label_axes(axes, y=name)
    label_axes(panels[-1], x="row")
    return panels[-1]


def residuals(errors: Mapping[str, tuple[Floats, Interval]]) -> Axes:
    panels = new_panels(len(errors), height=2.2)
    for axes, (name, (values, allowed)) in zip(panels, errors.items(), strict=True):
        _trace(axes, values, INK, "error")
        for ends, label in ((allowed.lo, "bound"), (allowed.hi, None)):
            _trace(axes, np.where(np.isfinite(ends + values), ends, np.nan), RED, label)
        label_axes(axes, y=name)
    add_legend(panels[0])
    label_axes(panels[-1], x="row")
    return panels[-1]


def growth(found: Mapping[float, Bounds]) -> Axes:
    """Each parameter's range against the factor on the error bounds, in a panel of its own.

    A panel is scaled to the attained values, since the proved ones may be huge if a search was stopped.
    """
    names, factors = list(found[1.0].parameters)[:_MOST_PANELS], list(found)
    columns = 2 if len(names) == 4 else min(len(names), 3)
    panels = new_panels(math.ceil(len(names) / columns), columns, 2.0)
    for axes, name in zip(panels, names, strict=False):
        outer, inner = (
            np.array([getattr(b[name], key) for b in found.values()]).T for key in ("outer", "inner")
        )
        known = inner[np.isfinite(inner)]
        if len(known) and (margin := 0.25 * np.ptp(known)):
            axes.set_ylim(known.min() - margin, known.max() + margin)
            outer = outer.clip(known.min() - 9 * margin, known.max() + 9 * margin)
        axes.fill_between(factors, *outer, color=FILL, lw=0, label="outer (proved)")
        for ends, label in zip(inner, ("inner (attained)", None), strict=True):
            axes.plot(factors, ends, color=BLUE, marker=".", lw=1.2, label=label)
        axes.axvline(1.0, color=RED, lw=0.8, ls=":")
        axes.tick_params(labelbottom=True)
        label_axes(axes, y=name)
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    for axes in panels[max(len(names) - columns, 0) : len(names)]:
        label_axes(axes, x="factor on the error bounds")
    add_legend(panels[0], 2)
    return panels[0]
