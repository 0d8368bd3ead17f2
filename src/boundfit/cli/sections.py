"""What the HTML report computes and says."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import boundfit
from boundfit import plot
from boundfit.api.problem import Problem, Rows, source_of
from boundfit.errors import InputError
from boundfit.estimation.bounds import bounds
from boundfit.estimation.estimators import robust_estimate
from boundfit.estimation.predict.method import predict
from boundfit.estimation.results import Point
from boundfit.estimation.run import Options, running
from boundfit.estimation.validation import validate
from boundfit.report import drawing
from boundfit.report.description import TextTable, describe
from boundfit.report.markup import code, image, page, parts_html, result_html, status_html

PART_SECONDS = 15.0
"""Without a time limit, the longest that any part after the ranges takes."""
_PICTURE_GAP = 0.02
_PAIRS, _ROWS = 2, 300
_GUARANTEE = (
    "If the model's structure is right and every error obeys its stated bound, the true parameters lie in "
    "the outer ranges and the true output lies in the bands. These are proofs, rounding included.",
    "Nothing here tests those two assumptions, beyond that the record does not contradict them. A bound that "
    "was chosen just large enough to fit may be smaller than the true one, and the ranges then too narrow.",
)


class Report:
    """The ranges, and the sections that follow from the same set. A time limit is for all together."""

    def __init__(self, problem: Problem, options: Options, on: Any, rows: Rows) -> None:
        self.problem, self.options, self.start = problem, options, time.monotonic()
        self.source = source_of(problem)
        self.feasible, self.tables, self.own = (
            self.source.feasible_set(),
            self.source.tables(on, rows),
            on is None,
        )
        with running(options) as control:
            self.bounds = replace(bounds(self.feasible, control), model=problem.equations)
        self.centre: Point | None = None

    def _options(self, gap: float = 0.0) -> Options:
        limit, spent = self.options.get("time_limit"), time.monotonic() - self.start
        seconds = PART_SECONDS if limit is None else max(limit - spent, 0.0) / 2
        return {**self.options, "gap": max(self.options.get("gap", 0.0), gap), "time_limit": seconds}

    def page(self, title: str) -> str:
        sections: dict[str, Callable[[], Iterator[str]]] = {
            "Model": self._model,
            "Parameter ranges": self._ranges,
        }
        if self.bounds.status == "empty":
            sections["Why no model fits"] = self._diagnosis
        elif self.bounds.status != "unbounded":
            sections |= {"Estimate": self._estimate, "Feasible set": self._sets, "Prediction": self._bands}
        written = [(heading, list(_guarded(section))) for heading, section in sections.items()]
        guarantee = ("What is guaranteed", [parts_html(_GUARANTEE)])
        return page(title, f"Guaranteed estimation by boundfit {boundfit.__version__}", [*written, guarantee])

    def _model(self) -> Iterator[str]:
        statement, content = self.source.statement, self.source.content
        sources = ", ".join(table.source for table in statement.record.tables)
        rows = [("data", f"{sources}: {len(statement.record):,} samples")]
        rows += [(f"noise on {name}", _stated(bound)) for name, bound in (content.get("noise") or {}).items()]
        rows += [
            (key.replace("_", " "), _stated(content[key]))
            for key in ("equation_error", "outliers", "rows")
            if content.get(key)
        ]
        rows += [
            ("constraint", item.span.text)
            for item in {each.span.text: each for each in statement.constraints}.values()
        ]
        for name, box in (*statement.parameters.items(), *statement.unmeasured.items()):
            if np.isfinite([box.lo, box.hi]).any():
                rows.append((f"range of {name}", f"[{float(box.lo):.12g}, {float(box.hi):.12g}]"))
        yield code(self.problem.equations)
        yield parts_html(
            [TextTable(("assumed", ""), rows), *(f"Note: {note}" for note in self.problem.notes)]
        )

    def _ranges(self) -> Iterator[str]:
        yield result_html(self.bounds, whole=False)
        if self.bounds.status != "empty":
            yield image(
                plot.ranges(self.bounds, ax=drawing.new_axes(drawing.ranges_size(self.bounds))), "The ranges"
            )

    def _diagnosis(self) -> Iterator[str]:
        yield result_html(self.problem.diagnose(**self._options()), whole=False)

    def _estimate(self) -> Iterator[str]:
        with running(self._options()) as control:
            centre = robust_estimate("center", self.feasible, control)
        self.centre = centre.estimate
        yield parts_html(["The feasible model whose largest distance to any other feasible model is least."])
        yield result_html(centre, whole=False)

    def _sets(self) -> Iterator[str]:
        free = [
            name
            for name, box in self.source.statement.parameters.items()
            if not box.rad <= 1e-15 * box.mag < np.inf
        ]
        pairs = list(zip(free[::2], [*free[1::2], *free[:1]], strict=False))[:_PAIRS] if len(free) > 1 else []
        if not pairs:
            raise InputError("there is only one free parameter")
        yield parts_html(["Every feasible model lies in the shaded region."])
        for x, y in pairs:
            with running(self._options()) as control:
                projection = self.feasible.projection(x, y, control)
            axes = drawing.new_axes(drawing.SQUARE)
            drawing.feasible_set(axes, projection, (x, y), {"estimate": self.centre} if self.centre else {})
            yield image(axes, f"The feasible set in {x} and {y}")

    def _bands(self) -> Iterator[str]:
        tables = self.tables
        where = ", ".join(table.source for table in tables)
        if self.own:
            first = self.source.statement.record.experiments()[0]
            tables = [replace(first, arrays={name: values[:_ROWS] for name, values in first.arrays.items()})]
            where = f"the start of {first.source}, from which the model was estimated"
        yield parts_html(
            [f"On {where}. A recorded value may lie outside a band by as much as its noise bound."]
        )
        with running(self._options(_PICTURE_GAP)) as control:
            band = predict(self.feasible, tables, control)
        yield image(plot.band(band, ax=drawing.new_axes(drawing.WIDE)), "The prediction band")
        yield status_html(band)
        if self.centre is not None:
            with running(self._options()) as control:
                check = validate(self.source.on(tables), self.centre, control, mode="simulation")
            yield image(plot.validation(check, ax=drawing.new_axes(drawing.WIDE)), "The estimate's output")
            yield parts_html(part for part in describe(check) if isinstance(part, str))


def _stated(bound: Any) -> str:
    if isinstance(bound, dict):
        return ", ".join(f"{key} = {value}" for key, value in bound.items())
    return str(bound) if isinstance(bound, list) else f"at most {bound}"


def _guarded(section: Callable[[], Iterator[str]]) -> Iterator[str]:
    """A section, or as much of it as suits this problem and then the reason."""
    try:
        yield from section()
    except InputError as error:
        yield parts_html([f"Not shown: {error}"])
