"""An estimation problem."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack

from numpy.typing import ArrayLike

from boundfit.api import export
from boundfit.api.source import Parameters, ProblemSource, Rows, by_given_rows
from boundfit.estimation.results.answers import (
    Bounds,
    Diagnosis,
    Estimate,
    Nominal,
    Prediction,
    Result,
    Scan,
    Validation,
)
from boundfit.estimation.results.uses import Bode, Polytope, States
from boundfit.estimation.run import Options, running
from boundfit.estimation.spec.statement import KEYS, Statement
from boundfit.estimation.spec.values import Place
from boundfit.proof.check.claims import Verified

if TYPE_CHECKING:  # it loads the solvers
    from boundfit.api.tracker import Tracker

File = str | os.PathLike[str] | None
Texts = str | Sequence[str]
Ranges = Mapping[str, Sequence[float | None] | None] | Sequence[str]
Orders = int | Sequence[int] | None
_Result = TypeVar("_Result", bound=Result)


def source_of(problem: Problem) -> ProblemSource:
    return problem._source


def problem_from(content: Mapping[str, Any], place: Place) -> Problem:
    """The problem with the keys of a problem file."""
    problem = Problem.__new__(Problem)
    problem._source = ProblemSource.read(content, place)
    return problem


class Problem:
    """Data, a model and bounds on the errors. It does not change, so threads may share it.

    `data` is a path, a dict of arrays or a data frame, or a list of these for separate experiments. In
    `model` and `constraints` a column's name stands for the signal's true value, and `noise` says how far the
    record may lie from it. The keywords are the keys of a problem file. Every method takes the options `gap`,
    `time_limit`, `jobs`, `sdp_solver`, `executor`, `progress` and `stop`. Ctrl-C returns the bounds reached.

    >>> data = {"x": [1.0, 2.0], "y": [2.0, 4.0]}
    >>> Problem(data, "y = k*x", parameters={"k": None}, noise={"y": 0.5})
    <Problem: y = k*x; parameters k; 2 samples>
    """

    _source: ProblemSource

    def __init__(
        self,
        data: Any,
        model: Texts | Mapping[str, Any],
        *,
        parameters: Ranges | None = None,
        noise: Mapping[str, Any] | None = None,
        equation_error: Any = None,
        constraints: Texts = (),
        unmeasured: Ranges | None = None,
        outliers: int = 0,
        initial: Mapping[str, Any] | None = None,
        columns: Sequence[str] | None = None,
        aliases: Mapping[str, str] | None = None,
        rows: Rows = None,
        time: str | None = None,
        format: Mapping[str, Any] | None = None,
    ) -> None:
        stated = (model, equation_error, constraints, outliers, parameters, unmeasured, noise, initial)
        reading = {"columns": columns, "aliases": aliases, "rows": rows, "time": time, "format": format}
        self._source = ProblemSource.read(
            {"data": data, **dict(zip(KEYS, stated, strict=True)), **reading}, Place()
        )

    @property
    def _statement(self) -> Statement:
        return self._source.statement

    def _labelled(self, result: _Result) -> _Result:
        if not self.parameters and getattr(result, "estimate", None):
            result = replace(result, **dict[str, Any](estimate={}))
        return replace(result, model=self.equations)

    @property
    def equations(self) -> tuple[str, ...]:
        """The model's equations, with their named parameters."""
        return self._source.equations

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self._statement.parameters)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know of how the problem was read, such as the equations dropped for missing values."""
        return self._statement.notes

    def __repr__(self) -> str:
        model = ", ".join(self.equations)
        samples = len(self._statement.record)
        return f"<Problem: {model}; parameters {', '.join(self.parameters) or 'none'}; {samples} samples>"

    def bounds(
        self, *, of: Texts | Mapping[str, str] = (), certificate: File = None, **options: Unpack[Options]
    ) -> Bounds:
        """Each parameter's range over the feasible set: proved outer bounds, and attained inner ones.

        `of` adds functions of the parameters: expressions, a mapping from names to expressions, or "gain" for
        the steady-state gain of a linear model. With `certificate`, an exact proof is saved in that file.
        """
        from boundfit.estimation.questions.bounds import bounds

        with running(options) as control:
            if certificate is not None:
                from boundfit.proof.write.estimators import certified_bounds

                return self._labelled(certified_bounds(self._source.parametric(), control, certificate, of))
            return self._labelled(bounds(self._source.feasible_set(), control, of))

    def center(
        self,
        *,
        norm: float | str = 2,
        within: str = "feasible",
        subject_to: Texts = (),
        method: str = "auto",
        order: Orders = None,
        certificate: File = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The Chebyshev centre: the estimate with the least worst-case distance to a feasible point.

        `norm` is a positive integer or inf. The estimate lies `within` the `feasible` set, the `prior` or
        `anywhere`, and obeys `subject_to`. With the method `two-stage`, the value polynomial has degree
        2 * `order`; several orders are tried in turn, and the best estimate is kept. With `certificate`, an
        exact proof of that polynomial is saved in that file.
        """
        return self._estimate(
            "center",
            certificate,
            options,
            norm=norm,
            within=within,
            subject_to=subject_to,
            method=method,
            order=order,
        )

    def fit(
        self,
        *,
        norm: float | str = 2,
        within: str = "feasible",
        subject_to: Texts = (),
        method: str = "auto",
        order: Orders = None,
        certificate: File = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The robust projection estimate: the least worst-case norm of the regression error.

        That error is the recorded left side less the right side, whose signals range over all that their
        noise bounds allow. The keywords are those of `center`.
        """
        return self._estimate(
            "fit",
            certificate,
            options,
            norm=norm,
            within=within,
            subject_to=subject_to,
            method=method,
            order=order,
        )

    def _estimate(
        self, kind: Literal["center", "fit"], certificate: File, options: Options, **choices: Any
    ) -> Estimate:
        from boundfit.estimation.questions.estimates import robust_estimate

        with running(options) as control:
            if certificate is not None:
                from boundfit.proof.write.estimators import certified_estimate

                return self._labelled(
                    certified_estimate(kind, self._source.parametric(), control, certificate, **choices)
                )
            return self._labelled(robust_estimate(kind, self._source.feasible_set(), control, **choices))

    def verify(self, certificate: str | os.PathLike[str]) -> Verified:
        """What a certificate proves, checked in exact arithmetic. Raises `RejectedError` if that fails."""
        from boundfit.proof.check.checker import verify

        return verify(certificate, self._statement)

    def noise(self, **options: Unpack[Options]) -> Estimate:
        """The smallest factor on all error bounds at which some model fits, and that model."""
        from boundfit.estimation.questions.estimates import noise

        with running(options) as control:
            return self._labelled(noise(self._source.feasible_set(parametric=False), control))

    def diagnose(self, **options: Unpack[Options]) -> Diagnosis:
        """For an empty set: the smallest factor that fits, the samples that conflict, and the next step."""
        from boundfit.estimation.questions.diagnosis import diagnose

        with running(options) as control:
            return self._labelled(diagnose(self._source.feasible_set(parametric=False), control))

    def nominal(self, **options: Unpack[Options]) -> Nominal:
        """The feasible model that simulates the record best in least squares, with the plain fit beside it.

        The search is local, and the point is checked. `value.upper` is a proved bound on its distance to the
        farthest feasible model.
        """
        from boundfit.estimation.questions.nominal import nominal

        with running(options) as control:
            return self._labelled(nominal(self._source.feasible_set(), control))

    def scan(
        self,
        *,
        na: Orders = None,
        nb: Orders = None,
        nk: Orders = None,
        degree: Orders = None,
        family: Texts | None = None,
        on: Any = None,
        rows: Rows = None,
        **options: Unpack[Options],
    ) -> Scan:
        """For a named model, the smallest factor on the error bounds at each combination of these orders.

        An order that is left out keeps the model's value. If all are, na and nb run from 1 to 3 and nk from 0
        to 5, or the degree of a static model from 1 to 3; that range grows toward the best, and long
        delays are tried too. `family` names other families to try. With the data `on`, structures are judged
        by how well they simulate those.
        """
        from boundfit.estimation.questions.scan import scan

        source, asked = self._source, {"na": na, "nb": nb, "nk": nk, "degree": degree}
        held_out = (
            [] if on is None and rows is None else source.on(source.tables(on, rows)).record.experiments()
        )
        with running(options) as control:
            return scan(
                source.parametric(),
                source.content,
                control,
                asked,
                families=family,
                held_out=held_out,
                resumed=source.resumes(rows),
            )

    def predict(
        self,
        on: Any = None,
        *,
        mode: str | None = None,
        initial: Any = None,
        output: str | None = None,
        rows: Rows = None,
        horizon: int | None = None,
        warm_up: int | None = None,
        **options: Unpack[Options],
    ) -> Prediction:
        """Bounds on the true output at each row of the data `on`, over all feasible models and allowed noise.

        The `mode` is `one-step`, from the recorded past, or `simulation`, from the inputs alone; by default,
        the first if the data allow it. `initial` gives the signals' values before the first row: one number
        or range for all, or a mapping. Without it a simulation starts from the problem's own initial values,
        or else from the first recorded outputs. With a `horizon`, each row starts from the outputs recorded
        so many rows earlier. With `warm_up`, the initial state is estimated from so many recorded rows.
        """
        from boundfit.estimation.formulate.tape.plan import Request
        from boundfit.estimation.questions.prediction import predict

        feasible, tables = self._source.feasible_set(parametric=False), self._source.tables(on, rows)
        request = Request(mode, output, initial, horizon, warm_up, self._source.resumes(rows))
        with running(options) as control:
            return self._labelled(by_given_rows(predict(feasible, tables, control, request), tables))

    def polytope(self, **options: Unpack[Options]) -> Polytope:
        """Inequalities `A @ p <= b` that every feasible point obeys, with none to spare, and their vertices.

        They are the set itself where that is a polytope. Otherwise each face is within the gap of the set.
        """
        from boundfit.estimation.questions.polytope import polytope

        with running(options) as control:
            return self._labelled(polytope(self._source.feasible_set(), control))

    def bode(
        self,
        frequencies: ArrayLike | None = None,
        *,
        nominal: Parameters | None = None,
        input: str | None = None,
        output: str | None = None,
        **options: Unpack[Options],
    ) -> Bode:
        """The ranges of a linear model's magnitude and phase over the feasible set, at these frequencies.

        They are in radians a sample, or a unit of time for a continuous model; by default, a logarithmic
        grid. With `nominal` parameters, the largest distance from that model's response is bounded too.
        """
        from boundfit.estimation.questions.bode import bode

        feasible = self._source.feasible_set(parametric=False)
        point = None if nominal is None else self._source.point(nominal)
        with running(options) as control:
            return self._labelled(bode(feasible, control, frequencies, point, (input, output)))

    def states(self, *, causal: bool = False, **options: Unpack[Options]) -> States:
        """The range of every noisy or unmeasured signal at every row, given the whole record.

        If `causal`, each row's range is given the rows up to it. The model may have no parameters.
        """
        from boundfit.estimation.questions.states import states

        with running(options) as control:
            found = states(self._source.feasible_set(parametric=False), control, causal=causal)
        return self._labelled(by_given_rows(found, self._statement.record.tables))

    def tracker(
        self, *, window: int | None = None, resume: File = None, **options: Unpack[Options]
    ) -> Tracker:
        """The feasible set of this record, to be updated row by row. The options hold for each search.

        With a `window`, only so many of the last rows count. `resume` is a file that `Tracker.save` wrote.
        """
        from boundfit.api.tracker import Tracker

        return Tracker(self._source, window, resume, options)

    def contains(self, estimate: Parameters, **options: Unpack[Options]) -> bool | None:
        """Whether the parameters are feasible: True by a checked point, False by a proof, or else None."""
        from boundfit.estimation.questions.validation import contains

        with running(options) as control:
            return contains(self._source.feasible_set(), self._source.point(estimate), control)

    def validate(
        self,
        estimate: Parameters,
        on: Any = None,
        *,
        mode: str = "simulation",
        initial: Any = None,
        output: str | None = None,
        rows: Rows = None,
        horizon: int | None = None,
        warm_up: int | None = None,
        **options: Unpack[Options],
    ) -> Validation:
        """One estimate's output on a second record, and whether it explains that within the bounds."""
        from boundfit.estimation.formulate.tape.plan import Request
        from boundfit.estimation.questions.validation import validate

        point, statement = self._source.point(estimate), self._source.on(self._source.tables(on, rows))
        with running(options) as control:
            request = Request(mode, output, initial, horizon, warm_up, self._source.resumes(rows))
            found = validate(self._source.feasible_set(), statement, point, control, request)
        return self._labelled(by_given_rows(found, statement.record.tables))

    def to_control(self, estimate: Parameters, *, dt: float | None = None, pade: int | None = None) -> Any:
        """A linear model at these parameters, less any offset, as a python-control `TransferFunction`.

        A discrete one has the sampling time `dt`, by default 1. A process model is continuous, with a Pade
        approximation of order `pade` for its delay; 0 leaves the delay out.
        """
        return export.to_control(*export.exported(self._statement, self._source.point(estimate), dt, pade))

    def to_scipy(self, estimate: Parameters, *, dt: float | None = None, pade: int | None = None) -> Any:
        """The same as a `scipy.signal.StateSpace`."""
        return export.to_scipy(*export.exported(self._statement, self._source.point(estimate), dt, pade))
