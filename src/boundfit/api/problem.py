"""An estimation problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self, Unpack

from boundfit.errors import InputError
from boundfit.estimation import estimators
from boundfit.estimation.programs import center_problem, fit_problem
from boundfit.estimation.results import Bounds, Estimate
from boundfit.estimation.run import Options, running
from boundfit.estimation.statement import KEYS, Statement, read_statement
from boundfit.estimation.values import Place, check_keys
from boundfit.io import READ_KEYS, ReadOptions, Table, read_table

Texts = str | Sequence[str]
Ranges = Mapping[str, Sequence[float | None] | None] | Sequence[str]
Orders = int | Sequence[int] | None


class Problem:
    """Data, a model and bounds on the errors. It does not change, so threads may share it.

    `data` is a path, a dict of arrays or a data frame, or a list of these for separate experiments. In
    `model` and `constraints` a column's name stands for the signal's true value, and `noise` says how far the
    record may lie from it. The keywords are the keys of a problem file. Every method takes the options `gap`,
    `time_limit`, `jobs`, `sdp_solver`, `executor` and `progress`, and Ctrl-C returns the bounds reached.

    >>> data = {"x": [1.0, 2.0], "y": [2.0, 4.0]}
    >>> Problem(data, "y = k*x", parameters={"k": None}, noise={"y": 0.5})
    <Problem: y = k*x; parameters k; 2 samples>
    """

    _statement: Statement
    _reading: ReadOptions

    def __init__(
        self,
        data: Any,
        model: Texts,
        *,
        parameters: Ranges,
        noise: Mapping[str, Any] | None = None,
        equation_error: Any = None,
        constraints: Texts = (),
        unmeasured: Ranges | None = None,
        outliers: int = 0,
        columns: Sequence[str] | None = None,
        aliases: Mapping[str, str] | None = None,
        rows: Sequence[float | None] | slice | None = None,
        time: str | None = None,
        format: Mapping[str, Any] | None = None,
    ) -> None:
        stated = (model, equation_error, constraints, outliers, parameters, unmeasured, noise)
        reading = {"columns": columns, "aliases": aliases, "rows": rows, "time": time, "format": format}
        self._read({"data": data, **dict(zip(KEYS, stated, strict=True)), **reading}, Place())

    @classmethod
    def _from_content(cls, content: Mapping[str, Any], place: Place) -> Self:
        problem = cls.__new__(cls)
        problem._read(content, place)
        return problem

    def _read(self, content: Mapping[str, Any], place: Place) -> None:
        check_keys(content, ("data", *KEYS, *READ_KEYS), place)
        self._reading = _read_options(content, place)
        self._statement = read_statement(
            read_tables(content.get("data"), self._reading, place), content, place
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self._statement.parameters)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know of how the problem was read, such as the equations dropped for missing values."""
        return self._statement.notes

    def __repr__(self) -> str:
        model = ", ".join(str(equation.span) for equation in self._statement.equations)
        samples = len(self._statement.record)
        return f"<Problem: {model}; parameters {', '.join(self.parameters)}; {samples} samples>"

    def bounds(self, **options: Unpack[Options]) -> Bounds:
        """Each parameter's range over the feasible set: proved outer bounds, and attained inner ones."""
        with running(options) as control:
            return estimators.bounds(self._statement, control)

    def center(
        self,
        *,
        norm: float | str = 2,
        within: str = "feasible",
        subject_to: Texts = (),
        method: str = "auto",
        order: Orders = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The Chebyshev centre: the estimate with the least worst-case distance to a feasible point.

        `norm` is a positive integer or inf. The estimate lies `within` the `feasible` set, the `prior` or
        `anywhere`, and obeys `subject_to`. With the method `two-stage`, the value polynomial has degree
        2 * `order`; several orders are tried in turn, and the best estimate is kept.
        """
        choices = {"norm": norm, "within": within, "subject_to": subject_to, "method": method, "order": order}
        with running(options) as control:
            return estimators.robust_estimate(center_problem, self._statement, control, **choices)

    def fit(
        self,
        *,
        norm: float | str = 2,
        within: str = "feasible",
        subject_to: Texts = (),
        method: str = "auto",
        order: Orders = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The robust projection estimate: the least worst-case norm of the regression error.

        That error is the recorded left side less the right side, whose signals range over all that their
        noise bounds allow. The keywords are those of `center`.
        """
        choices = {"norm": norm, "within": within, "subject_to": subject_to, "method": method, "order": order}
        with running(options) as control:
            return estimators.robust_estimate(fit_problem, self._statement, control, **choices)

    def noise(self, **options: Unpack[Options]) -> Estimate:
        """The smallest factor on all error bounds at which some model fits, and that model."""
        with running(options) as control:
            return estimators.noise(self._statement, control)


def _read_options(content: Mapping[str, Any], place: Place) -> ReadOptions:
    settings = {key: content.get(key) for key in READ_KEYS}
    for key, value in settings.items():
        try:
            ReadOptions.from_mapping({key: value})
        except InputError as error:
            raise (place / key).error(str(error)) from None
    return ReadOptions.from_mapping(settings)


def read_tables(data: Any, reading: ReadOptions, place: Place) -> list[Table]:
    """One table for each experiment."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources or any(source is None for source in sources):
        raise (place / "data").error("name a data file, or a list of them")
    return [read_table(source, reading) for source in sources]
