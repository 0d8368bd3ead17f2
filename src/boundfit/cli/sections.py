"""What the HTML report computes and says."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import boundfit
from boundfit import plot
from boundfit.api.problem import Problem, source_of
from boundfit.api.source import Rows
from boundfit.cli.templates import scaled_bounds
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.plan import WARM_UP, Request
from boundfit.estimation.formulate.transfer import rational
from boundfit.estimation.questions.bounds import bounds
from boundfit.estimation.questions.channels import predictions, responses
from boundfit.estimation.questions.checks import residuals, step_tests
from boundfit.estimation.questions.diagnosis import diagnose
from boundfit.estimation.questions.estimates import noise, robust_estimate
from boundfit.estimation.questions.nominal import nominal
from boundfit.estimation.questions.polytope import projection
from boundfit.estimation.questions.validation import simulate, validate
from boundfit.estimation.results.answers import Estimate, Point, Result
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.spec.parts import outputs_of, part_giving
from boundfit.estimation.spec.statement import Statement
from boundfit.report import checks, drawing
from boundfit.report.description import LISTED_ONLY, TextTable, band_summary, describe
from boundfit.report.markup import code, image, page, parts_html, result_html, status_html
from boundfit.search.control import Control, briefly, capped, share

PART_SECONDS = 20.0
"""The longest that any search after the ranges takes."""
_PICTURE_GAP, _BAND_GAP = 0.02, 0.1
_RANGES_SHARE = 0.5  # of a time limit
_STOPPED = "the run was stopped before this part. A longer time limit would include it."
_PAIRS, _ROWS, _COLUMNS = 2, 300, 8
_FACTORS = (1.25, 1.5, 2.0)  # on the error bounds, beside two below 1 and 1 itself
_GUARANTEE = (
    "If the model's structure is right and every error obeys its stated bound, the true parameters lie in "
    "the outer ranges and the true output lies in the bands. These are proofs, rounding included.",
    "Nothing here tests those two assumptions, beyond that the record does not contradict them. A bound that "
    "was chosen just large enough to fit may be smaller than the true one, and the ranges then too narrow.",
)


class Report:
    """The ranges, and the sections that follow from the same set. A time limit is for all together."""

    def __init__(self, problem: Problem, control: Control, on: Any, rows: Rows) -> None:
        self.problem, self.control = problem, control
        self.source = source_of(problem)
        self.statement, self.feasible = self.source.statement, self.source.feasible_set()
        if on is None and rows is None:
            on, rows = self.source.remaining_rows() if self.statement.time is None else (None, None)
        self.tables, self.own = self.source.tables(on, rows), on is None
        self.request = Request(resumed=self.source.resumes(rows))
        signals = self.statement.vocabulary.signals(
            *(p for each in self.statement.equations for p in each.parts)
        )
        self.dynamic = any(lag for _, lag in signals) or self.statement.time is not None
        outputs, recorded = outputs_of(self.statement), self.statement.record.columns
        columns = {name: recorded[name] for name in [*dict.fromkeys([*outputs, *recorded])][:_COLUMNS]}
        self.signals = image(checks.record(columns), "The recorded signals")  # before the time can run out
        self.bounds = replace(bounds(self.feasible, share(control, _RANGES_SHARE)), model=problem.equations)
        self.model: Point | None = None
        self.outputs: Sequence[str | None] = outputs[:_COLUMNS] if len(outputs) > 1 else [None]
        """Those that get pictures. None stands for the only one."""

    def _part(self, gap: float = 0.0, weight: float = 1.0, searches: int = 1) -> Control:
        """For some searches, with at least this gap. A weight of 1 gets at most half of the time left."""
        control = replace(self.control, gap=max(self.control.gap, gap))
        if control.expired:
            raise InputError(_STOPPED)
        return capped(share(control, weight / 2), weight * PART_SECONDS * max(searches, 1))

    def page(self, title: str) -> str:
        sections: dict[str, Callable[[], Iterator[str]]] = {
            "Model": self._model,
            "Data": self._data,
            "Parameter ranges": self._ranges,
        }
        if self.bounds.status == "empty":
            sections["Why no model fits"] = self._diagnosis
        elif self.bounds.status != "unbounded":
            sections |= {"Estimate": self._estimate, "Prediction": self._bands, "Residuals": self._residuals}
            sections |= {"Step response": self._steps} if self.dynamic and self.statement.time is None else {}
            sections |= {"Frequency response": self._response} if self.dynamic and self._linear else {}
            sections |= {"Ranges against the error bound": self._growth, "Feasible set": self._sets}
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
        yield result_html(diagnose(self.feasible, self._part()), whole=False)

    def _data(self) -> Iterator[str]:
        yield self.signals

    def _estimate(self) -> Iterator[str]:
        control = self._part(_PICTURE_GAP * self.dynamic, searches=len(self.feasible.parts))
        if self.dynamic and self.feasible.traits.model is not None:
            found: Estimate = nominal(self.feasible, control)
            meaning = "The nominal model is the feasible one that simulates the record best."
        else:
            found = robust_estimate("center", self.feasible, control)
            meaning = "The feasible model whose largest distance to any other feasible model is least."
        self.model = found.estimate
        yield parts_html([meaning])
        yield result_html(found, whole=False)

    def _sets(self) -> Iterator[str]:
        parts = [part.statement for part in self.feasible.parts[:_COLUMNS]] or [self.statement]
        pairs = [pair for part in parts for pair in _pairs(part)[: 1 if len(parts) > 1 else _PAIRS]]
        pairs = pairs or _pairs(self.statement)[:_PAIRS]
        if not pairs:
            raise InputError("there is only one free parameter")
        yield parts_html(["Every feasible model lies in the shaded region."])
        for x, y in pairs:
            control = self._part(weight=0.3)
            cover = projection(self.feasible, x, y, control)
            axes = drawing.new_axes(drawing.SQUARE)
            drawing.feasible_set(axes, cover, (x, y), {"estimate": self.model} if self.model else {})
            yield image(axes, f"The feasible set in {x} and {y}")

    def _bands(self) -> Iterator[str]:
        tables, request = self.tables, replace(self.request, mode="simulation")
        if (
            request.resumed
            and self.dynamic
            and len(self.source.on(tables).record) >= 3 * WARM_UP * len(tables)
        ):
            request = replace(request, warm_up=WARM_UP)
        where = ", ".join(f"{table.place(0)} and the rows after it" for table in tables)
        if self.own:
            first = self.statement.record.experiments()[0]
            tables = [replace(first, arrays={name: values[:_ROWS] for name, values in first.arrays.items()})]
            where = f"the start of {first.source}, from which the model was estimated"
        yield parts_html(
            [f"On {where}. A recorded value may lie outside a band by as much as its noise bound."]
        )
        control = self._part(_BAND_GAP if self.dynamic else _PICTURE_GAP, searches=len(self.outputs))
        band = predictions(self.feasible, tables, control, request)
        if band.status == "empty" and request.warm_up:
            yield self._notes(band)
            band = predictions(self.feasible, tables, control, request := replace(request, warm_up=None))
        check = self.model and validate(
            self.feasible, self.source.on(tables), self.model, briefly(control), request
        )
        yield parts_html(
            [f"The initial state is estimated from the first {WARM_UP} rows."] * bool(request.warm_up)
        )
        estimates = {each.output: each.predicted for each in check.each} if check else {}
        for each in band.each:
            axes = drawing.new_axes(drawing.WIDE)
            drawing.band(axes, each, None, estimates.get(each.output))
            yield image(axes, f"The prediction band of {each.output}")
            yield parts_html(band_summary(each))
        yield self._notes(band)
        yield parts_html((part for part in describe(check) if isinstance(part, str)) if check else ())
        yield status_html(band)

    def _notes(self, result: Result) -> str:
        """Those that the ranges do not have too."""
        return parts_html(f"Note: {note}" for note in result.notes if note not in self.bounds.notes)

    def _residuals(self) -> Iterator[str]:
        if self.model is None:
            raise InputError("there is no estimate")
        control = self._part()
        errors = residuals(self.statement, self.model, briefly(control))
        yield parts_html(["Errors with which the estimate explains the record, and the bounds on them."])
        yield image(checks.residuals(dict(list(errors.items())[:_COLUMNS])), "The residuals")

    def _steps(self) -> Iterator[str]:
        if self.model is None:
            raise InputError("there is no estimate")
        for output in self.outputs:
            yield from _guarded(partial(self._steps_of, output, self.model))

    def _steps_of(self, output: str | None, model: Point) -> Iterator[str]:
        for step in step_tests(self.statement, model, output)[:_PAIRS]:
            control = self._part(_BAND_GAP, 0.7)
            band = predictions(self.feasible, [step.table], control, step.request)
            predicted = simulate(self.feasible, model, [step.table], step.request, control).predicted
            axes = drawing.new_axes(drawing.WIDE)
            drawing.band(axes, replace(band, recorded=None), None, predicted)
            yield parts_html([step.description])
            yield image(axes, step.description)
            yield self._notes(band)
            yield status_html(band)

    @property
    def _linear(self) -> bool:
        """Whether some output has a transfer function."""
        for output in self.outputs:
            with suppress(InputError):
                part = part_giving(self.statement, output or "")
                return bool(rational(part, Translation(part).scope.lifting, output))
        return False

    def _response(self) -> Iterator[str]:
        control = self._part(_BAND_GAP, 0.5, len(self.outputs) ** 2)
        found = responses(self.feasible, control, None, self.model, (None, None))
        yield image(plot.bode(found, ax=drawing.bode_panels(found))[0], "The frequency response")
        yield parts_html([LISTED_ONLY]) + self._notes(found)
        yield status_html(found)

    def _growth(self) -> Iterator[str]:
        control = self._part(0.2, 0.1, len(self.feasible.parts))
        least = noise(self.feasible, control).value.upper
        smaller = [least + step * (1 - least) for step in (0.1, 0.5)] if least < 0.97 else []
        found = {1.0: self.bounds}
        for factor in (*smaller, *_FACTORS):
            content = {**self.source.content, **scaled_bounds(self.problem, self.source.content, factor)}
            scaled = FeasibleSet(replace(self.source, content=content).on(self.statement.record.tables))
            control = self._part(_BAND_GAP, 0.1, len(self.feasible.parts))
            found[factor] = bounds(scaled, control)
        yield parts_html(
            [
                "The ranges if all error bounds are multiplied by a factor. "
                f"Some model fits from {min(least, 1):.3g} "
                "on. A range that changes fast rests more on the assumed bound than on the record."
            ]
        )
        yield image(checks.growth(dict(sorted(found.items()))), "The ranges against the error bound")


def _pairs(statement: Statement) -> list[tuple[str, str]]:
    """The parameters that are not fixed, two by two."""
    free = [name for name, box in statement.parameters.items() if not box.rad <= 1e-15 * box.mag < np.inf]
    return list(zip(free[::2], [*free[1::2], *free[:1]], strict=False)) if len(free) > 1 else []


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
