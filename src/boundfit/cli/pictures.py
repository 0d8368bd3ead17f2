"""The option --plot: the picture that suits a result."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import boundfit
from boundfit.cli.common import Common, complain, option
from boundfit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from boundfit.estimation.results.answers import Result

Plot = Annotated[Path | None, option("FILE", "Save a picture: .png, .svg or .pdf.")]
Pair = Annotated[str | None, option("X,Y", "With --plot: draw the feasible set in these two parameters.")]
_PICTURE_SHARE = 0.25  # of the time limit, kept for a picture that needs a search of its own


class Picture:
    """The picture that --plot asks for. If `path` is None, `draw` does nothing."""

    def __init__(self, common: Common, path: Path | None, pair: str | None = None, names: Sequence[str] = ()):
        """Check the request before any work is done."""
        chosen = [] if pair is None else [name.strip() for name in pair.split(",")]
        if chosen and (path is None or len(chosen) != 2 or len(set(chosen) & set(names)) != 2):
            raise InputError(f"--pair needs --plot, and two of {', '.join(names)} with a comma between them")
        if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--plot: {path.name} must end in .png, .svg or .pdf")
        common.check_target(path)
        self.common, self.path, self.pair = common, path, chosen
        self.left_over = 1.0 if path is None else 1 - _PICTURE_SHARE
        """The share of the time limit that is left for the answer if the picture needs a search."""

    def draw(self, problem: Any, result: "Result") -> None:
        if self.path is None:
            return
        from boundfit.io import write_atomically
        from boundfit.report.drawing import rendered

        try:
            axes = self._axes(problem, result)
        except InputError as error:  # the answer stands without its picture
            complain(f"{self.path} was not written: {error}", "note")
        else:
            write_atomically(self.path, rendered(axes, self.path.suffix[1:].lower()))

    def _axes(self, problem: Any, result: "Result") -> "Axes":
        from boundfit.report import drawing
        from boundfit.report.drawing import SQUARE, WIDE, new_axes, new_panels, ranges_size

        plot = boundfit.plot
        if isinstance(result, boundfit.Prediction | boundfit.Validation):
            draw: Any = plot.band if isinstance(result, boundfit.Prediction) else plot.validation
            panels = drawing.output_panels(result)
            drawing.by_output(panels, result, lambda axes, each: draw(each, ax=axes))
            return panels[0]
        if isinstance(result, boundfit.Scan):
            return plot.scan(result, ax=new_axes(WIDE))
        if isinstance(result, boundfit.Bode):
            return plot.bode(result, ax=drawing.bode_panels(result))[0]
        if isinstance(result, boundfit.States):
            return plot.states(result, ax=new_panels(len(result.signals), height=2.2))[0]
        if isinstance(result, boundfit.Polytope) and result.vertices is not None:
            return plot.polytope(result, *self.pair, ax=new_axes(SQUARE))
        if isinstance(result, boundfit.Bounds) and not self.pair:
            return plot.ranges(result, ax=new_axes(ranges_size(result)))
        estimate = result if isinstance(result, boundfit.Estimate) and result.estimate else None
        with self.common.options() as options:
            del options["gap"]
            if estimate and estimate.value_polynomial and not self.pair:
                first = next(iter(estimate.value_polynomial.box))
                return plot.value_polynomial(problem, estimate, first, ax=new_axes(SQUARE), **options)
            if not isinstance(problem, boundfit.Problem) or len(problem.parameters) < 2:
                raise InputError("there is no value polynomial, and no pair of parameters, to draw")
            x, y = self.pair or problem.parameters[:2]
            marked = {estimate.criterion: estimate} if estimate else None
            known = result if isinstance(result, boundfit.Bounds) else self.common.resume
            return plot.feasible_set(
                problem, x, y, estimates=marked, resume=known, ax=new_axes(SQUARE), **options
            )
