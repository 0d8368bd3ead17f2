"""An estimation problem."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack

from numpy.typing import ArrayLike

from boundfit.api import export
from boundfit.api.docstrings import documented
from boundfit.api.resuming import Resume, refuse_resume, sealed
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
Ranges = Mapping[str, Sequence[float | None] | Mapping[str, Any] | None] | Sequence[str]
Orders = int | Sequence[int] | None
_Result = TypeVar("_Result", bound=Result)
_SHARED = """
Parameters
----------
resume : Bounds or path, optional
    Start from the ranges and points of an earlier result of `bounds`, solved or not. It must be unaltered,
    and of the same model, data, priors and error bounds.
estimate : Estimate, dict or list of numbers
    The parameters' values. A list is in the order of `parameters`.
on : data, optional
    The new data, in any form that `Problem` takes. Default: the problem's own.
rows : (first, last), optional
    Use only these rows of `on`. They count from 1, and both ends are included.
initial : number, range or dict, optional
    The signals' values before the first row: one for all, or a dict by name. By default a simulation starts
    from the problem's own initial values, or else from the first recorded outputs.
output : str, optional
    Which output, if the model has several. Default: each recorded one, as in ``result["y2"]``.
horizon : int, optional
    Start each row from the outputs that were recorded this many rows earlier.
warm_up : int, optional
    Estimate the initial state from this many recorded rows at the start.
"""


def source_of(problem: Problem) -> ProblemSource:
    """What the problem was made from, for the command and the pictures."""
    return problem._source


def resumed_problem(problem: Problem, resume: Resume) -> Problem:
    """A copy whose feasible set starts from an earlier result, for the report, which asks many questions."""
    resumed = copy(problem)
    resumed._source = problem._source.starting_from(resume)
    return resumed


def problem_from(content: Mapping[str, Any], place: Place) -> Problem:
    """The problem with the keys of a problem file."""
    problem = Problem.__new__(Problem)
    problem._source = ProblemSource.read(content, place)
    return problem


class Problem:
    """Data, a model and bounds on the errors. It does not change, so threads may share it.

    The *feasible set* holds all parameters with which the model explains the data within the bounds. The
    methods answer questions about that set. The keywords are the keys of a problem file.

    Parameters
    ----------
    data : path, dict of arrays, data frame or a list of these
        The record. A list holds separate experiments.
    model : str, list of str or dict
        The equations, such as "y[t] = a*y[t-1] + b*u[t]", or the keys of a named family (see `models`). A
        column's name stands for the signal's true value.
    parameters : dict or list of str
        Each parameter's prior range (low, high). None, as a range or as one of its ends, sets no limit. With
        ``{"range": (0, 5), "guess": 0.2}``, searches for a feasible point start at the guess.
    noise : dict, optional
        For each noisy column, how far its record may lie from the true value: a number, a range, or a dict
        with `absolute` and `relative`, with `column`, with `l2`, or with `thresholds` and `range`. The other
        columns are exact.
    equation_error : number, range or dict, optional
        How far the two sides of each equation may differ, in the same forms but for `thresholds`. A dict by
        the signals on the left sides gives each equation its own bound.
    constraints : str or list of str
        Further equalities and inequalities in the parameters and signals, such as "a + b <= 1".
    unmeasured : dict or list of str, optional
        The signals that have no column, each with its range.
    outliers : int
        The most samples that may break their bounds.
    initial : dict, optional
        Signals' values at the start of each experiment: numbers, ranges or expressions in the parameters.
    columns : list of str, optional
        Names for the columns of a file without a header.
    aliases : dict, optional
        Names that equations can use, each with the column that it stands for.
    rows : (first, last), optional
        Use only these rows. They count from 1, and both ends are included.
    time : str, optional
        The column of the times. Derivatives are taken by it. With lags, it shows where samples were lost.
    format : dict, optional
        Settings for reading a file, such as ``{"sheet": 2}``.

    Examples
    --------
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
        """The result with the equations, and without the placeholder that stands in for no parameters."""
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
        """Remarks on how the problem was read, such as the equations dropped for missing values."""
        return self._statement.notes

    def __repr__(self) -> str:
        model = ", ".join(self.equations)
        samples = len(self._statement.record)
        return f"<Problem: {model}; parameters {', '.join(self.parameters) or 'none'}; {samples} samples>"

    @documented(_SHARED)
    def bounds(
        self,
        *,
        of: Texts | Mapping[str, str] = (),
        certificate: File = None,
        resume: Resume = None,
        **options: Unpack[Options],
    ) -> Bounds:
        """Each parameter's range over the feasible set: a proved `outer` range, and an attained `inner` one.

        Parameters
        ----------
        of : str, list of str or dict
            Functions of the parameters to bound as well: expressions, a dict of named ones, or "gain" for the
            steady-state gain of a linear model.
        certificate : path, optional
            Save an exact proof of the outer ranges in this file, for `verify`.

        Examples
        --------
        >>> problem = Problem({"x": [1, 2], "y": [2, 4]}, "y = k*x", parameters=["k"], noise={"y": 0.5})
        >>> [round(end, 2) for end in problem.bounds()["k"].outer]
        [1.75, 2.25]
        """
        from boundfit.estimation.questions.bounds import bounds

        with running(options) as control:
            if certificate is not None:
                from boundfit.proof.write.estimators import certified_bounds

                refuse_resume(resume, "certificate")
                found = certified_bounds(self._source.parametric(), control, certificate, of)
            else:
                found = bounds(self._source.starting_from(resume).feasible_set(), control, of)
        return self._labelled(sealed(found, self._statement))

    @documented(_SHARED)
    def center(
        self,
        *,
        norm: float | str = 2,
        within: str = "feasible",
        subject_to: Texts = (),
        method: str = "auto",
        order: Orders = None,
        certificate: File = None,
        resume: Resume = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The Chebyshev centre: the estimate with the least worst-case distance to a feasible point.

        Parameters
        ----------
        norm : int or inf
            The norm in which the worst case is measured, from 1 to 64 or inf.
        within : {"feasible", "prior", "anywhere"}
            Where the estimate must lie.
        subject_to : str or list of str
            Constraints on the estimate alone. They leave the feasible set as it is.
        method : {"auto", "two-stage"}
            "auto" closes the gap. "two-stage" bounds the worst case by a polynomial, and minimises that.
        order : int or list of int, optional
            For "two-stage": half the degree of the polynomial, by default 2. Of a list, the best is kept.
        certificate : path, optional
            For "two-stage": save an exact proof of the polynomial in this file, for `verify`.

        Examples
        --------
        >>> problem = Problem({"x": [1, 2], "y": [2, 4]}, "y = k*x", parameters=["k"], noise={"y": 0.5})
        >>> centre = problem.center()
        >>> round(centre.estimate["k"], 2), round(centre.value.upper, 2)
        (2.0, 0.25)
        """
        return self._estimate(
            "center",
            certificate,
            resume,
            options,
            norm=norm,
            within=within,
            subject_to=subject_to,
            method=method,
            order=order,
        )

    @documented(center)
    def fit(
        self,
        *,
        norm: float | str = 2,
        within: str = "feasible",
        subject_to: Texts = (),
        method: str = "auto",
        order: Orders = None,
        certificate: File = None,
        resume: Resume = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The robust projection estimate: the least worst-case norm of the regression error.

        That error is the recorded left side less the right side, whose signals range over all that their
        noise bounds allow.
        """
        if within in ("prior", "anywhere"):
            refuse_resume(resume, "fit")
        return self._estimate(
            "fit",
            certificate,
            resume,
            options,
            norm=norm,
            within=within,
            subject_to=subject_to,
            method=method,
            order=order,
        )

    def _estimate(
        self,
        kind: Literal["center", "fit"],
        certificate: File,
        resume: Resume,
        options: Options,
        **choices: Any,
    ) -> Estimate:
        from boundfit.estimation.questions.estimates import robust_estimate

        with running(options) as control:
            if certificate is not None:
                from boundfit.proof.write.estimators import certified_estimate

                refuse_resume(resume, "certificate")
                return self._labelled(
                    certified_estimate(kind, self._source.parametric(), control, certificate, **choices)
                )
            feasible = self._source.starting_from(resume).feasible_set()
            return self._labelled(robust_estimate(kind, feasible, control, **choices))

    def verify(self, certificate: str | os.PathLike[str]) -> Verified:
        """What a certificate proves, checked in exact arithmetic. Raises `RejectedError` if that fails.

        Parameters
        ----------
        certificate : path
            A file that a method of this problem wrote for its keyword `certificate`.
        """
        from boundfit.proof.check.checker import verify

        return verify(certificate, self._statement)

    @documented()
    def noise(self, **options: Unpack[Options]) -> Estimate:
        """The smallest factor on all error bounds at which some model fits, and that model."""
        from boundfit.estimation.questions.estimates import noise

        refuse_resume(options.get("resume"), "noise")
        with running(options) as control:
            return self._labelled(noise(self._source.feasible_set(parametric=False), control))

    @documented()
    def diagnose(self, **options: Unpack[Options]) -> Diagnosis:
        """For an empty set: the smallest factor that fits, the samples that conflict, and the next step."""
        from boundfit.estimation.questions.diagnosis import diagnose

        refuse_resume(options.get("resume"), "diagnose")
        with running(options) as control:
            return self._labelled(diagnose(self._source.feasible_set(parametric=False), control))

    @documented(_SHARED)
    def nominal(self, *, resume: Resume = None, **options: Unpack[Options]) -> Nominal:
        """The feasible model that simulates the record best in least squares, with the plain fit beside it.

        The search is local, and the point is checked. `value.upper` is a proved bound on its distance to the
        farthest feasible model. Both models come with `fit_percent`, and if linear with `poles` and `gains`.
        """
        from boundfit.estimation.questions.nominal import nominal

        with running(options) as control:
            return self._labelled(nominal(self._source.starting_from(resume).feasible_set(), control))

    @documented(_SHARED)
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
        """Suggest a structure for each output of a named model, with the smallest factor on its error bounds.

        The suggestion is the smallest structure that no other clearly beats on rows left out of the fit.
        Each combination of the given orders is tried, and an order that is left out keeps the model's value.
        If all are left out, a search tries up to four poles, and a delay and `nb` for each input. For `narx`
        and `noe` it also selects the terms.

        Parameters
        ----------
        na : int or list of int, optional
            The numbers of coefficients of A to try.
        nb : int or list of int, optional
            The numbers of coefficients of B to try.
        nk : int or list of int, optional
            The delays to try.
        degree : int or list of int, optional
            The degrees of the polynomial to try.
        family : str or list of str, optional
            The families to try. Default: the problem's own.
        on : data, optional
            Other data. The structures are then judged by how well they simulate these, and the suggested
            factor covers them too.
        """
        from boundfit.estimation.questions.scan.scanner import scan

        refuse_resume(options.get("resume"), "scan")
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

    @documented(_SHARED)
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
        resume: Resume = None,
        **options: Unpack[Options],
    ) -> Prediction:
        """Bounds on the true output at each row of a record, over all feasible models and allowed noise.

        Parameters
        ----------
        mode : {"one-step", "simulation"}, optional
            Predict from the recorded past, or from the inputs alone. Default: one step, if the data allow it.

        Examples
        --------
        >>> problem = Problem({"x": [1, 2], "y": [2, 4]}, "y = k*x", parameters=["k"], noise={"y": 0.5})
        >>> low, high = problem.predict({"x": [4.0]}).outer
        >>> low.round(1), high.round(1)
        (array([7.]), array([9.]))
        """
        from boundfit.estimation.formulate.tape.plan import Request
        from boundfit.estimation.questions.channels import predictions

        feasible = self._source.starting_from(resume).feasible_set(parametric=False)
        tables = self._source.tables(on, rows)
        request = Request(mode, output, initial, horizon, warm_up, self._source.resumes(rows))
        with running(options) as control:
            return self._labelled(by_given_rows(predictions(feasible, tables, control, request), tables))

    @documented(_SHARED)
    def polytope(self, *, resume: Resume = None, **options: Unpack[Options]) -> Polytope:
        """Inequalities `A @ p <= b` that every feasible point obeys, none redundant, and their vertices.

        They describe a feasible set that is a polytope exactly. Otherwise each face is within the gap of it.
        """
        from boundfit.estimation.questions.polytope import polytope

        with running(options) as control:
            return self._labelled(polytope(self._source.starting_from(resume).feasible_set(), control))

    @documented(_SHARED)
    def bode(
        self,
        frequencies: ArrayLike | None = None,
        *,
        nominal: Parameters | None = None,
        input: str | None = None,
        output: str | None = None,
        resume: Resume = None,
        **options: Unpack[Options],
    ) -> Bode:
        """The ranges of a linear model's magnitude and phase over the feasible set.

        Parameters
        ----------
        frequencies : array, optional
            In radians per sample, or per unit of time for a continuous model. Default: a logarithmic grid.
        nominal : Estimate, dict or list of numbers, optional
            A model's parameters. The largest distance from its response is then bounded too.
        input : str, optional
            Which input, if the model has several. Default: the first. With several outputs the default is
            each input, as in ``result["y2", "u1"]``.
        """
        from boundfit.estimation.questions.channels import responses

        feasible = self._source.starting_from(resume).feasible_set(parametric=False)
        point = None if nominal is None else self._source.point(nominal)
        with running(options) as control:
            return self._labelled(responses(feasible, control, frequencies, point, (input, output)))

    @documented(_SHARED)
    def states(self, *, causal: bool = False, resume: Resume = None, **options: Unpack[Options]) -> States:
        """The range of every noisy or unmeasured signal at every row. The model may have no parameters.

        Parameters
        ----------
        causal : bool
            Whether each row's range uses only the rows up to it, instead of the whole record.
        """
        from boundfit.estimation.questions.states import states

        with running(options) as control:
            found = states(
                self._source.starting_from(resume).feasible_set(parametric=False), control, causal=causal
            )
        return self._labelled(by_given_rows(found, self._statement.record.tables))

    @documented()
    def tracker(
        self, *, window: int | None = None, resume: File = None, **options: Unpack[Options]
    ) -> Tracker:
        """The feasible set of this record, to be updated row by row. The options hold for each search.

        Parameters
        ----------
        window : int, optional
            Use only this many of the latest rows, for parameters that drift.
        resume : path, optional
            Go on from a file that `Tracker.save` wrote.
        """
        from boundfit.api.tracker import Tracker

        return Tracker(self._source, window, resume, options)

    @documented(_SHARED)
    def contains(
        self, estimate: Parameters, *, resume: Resume = None, **options: Unpack[Options]
    ) -> bool | None:
        """Whether the parameters are feasible: True by a checked point, False by a proof, or else None."""
        from boundfit.estimation.questions.validation import contains

        with running(options) as control:
            return contains(
                self._source.starting_from(resume).feasible_set(), self._source.point(estimate), control
            )

    @documented(_SHARED)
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
        """One estimate's output on a second record, and whether it explains that within the bounds.

        `factor` encloses the least factor on the error bounds at which it does. `correlations` tests whether
        its errors follow an input.

        Parameters
        ----------
        mode : {"simulation", "one-step"}
            Predict from the inputs alone, or from the recorded past.
        """
        from boundfit.estimation.formulate.tape.plan import Request
        from boundfit.estimation.questions.validation import validate

        refuse_resume(options.get("resume"), "validate")
        point, statement = self._source.point(estimate), self._source.on(self._source.tables(on, rows))
        with running(options) as control:
            request = Request(mode, output, initial, horizon, warm_up, self._source.resumes(rows))
            found = validate(self._source.feasible_set(), statement, point, control, request)
        return self._labelled(by_given_rows(found, statement.record.tables))

    @documented(_SHARED)
    def to_control(
        self,
        estimate: Parameters,
        *,
        dt: float | None = None,
        pade: int | None = None,
        output: Texts | None = None,
    ) -> Any:
        """A linear model at these parameters, less any offset, as a python-control `TransferFunction`.

        Parameters
        ----------
        dt : float, optional
            The sampling time of a discrete model, by default 1. A continuous model takes none.
        pade : int, optional
            The order of the Pade approximation of a process model's delay. 0 leaves it out. The
            default is 3, with a warning.
        output : str or list of str, optional
            The outputs. Default: all those of a named model, or the first recorded one of written equations.
        """
        return export.to_control(
            *export.exported(self._statement, self._source.point(estimate), dt, pade, output)
        )

    @documented(to_control)
    def to_scipy(
        self,
        estimate: Parameters,
        *,
        dt: float | None = None,
        pade: int | None = None,
        output: Texts | None = None,
    ) -> Any:
        """A linear model at these parameters, less any offset, as a `scipy.signal.StateSpace`."""
        return export.to_scipy(
            *export.exported(self._statement, self._source.point(estimate), dt, pade, output)
        )
