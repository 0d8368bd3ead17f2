"""What a certificate can prove, and how that is put in words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from boundfit.errors import InputError
from boundfit.estimation.spec.statement import Statement

Box = Mapping[str, tuple[float, float]]
Estimator = Literal["center", "fit", "solve"]

_OBJECTIVES = {
    "center": "distance ({norm}-norm) from the estimate to a feasible point",
    "fit": "regression error ({norm}-norm) of the estimate",
    "solve": "objective",
}


class RejectedError(InputError):
    """The claim of a certificate does not follow from its proof, for this problem."""


@dataclass(frozen=True, kw_only=True)
class Verified:
    """What a certificate has been checked to prove. `str` says it in words, with every digit that matters."""

    claim: Literal["bounds", "empty"] | Estimator
    # Encloses the feasible set or, for a value polynomial, is the box on which that is valid.
    box: Box | None = None
    norm: float | None = None
    polynomial: str | None = None
    estimate: Mapping[str, float] | None = None
    upper: float | None = None  # bounds the worst case at the estimate

    @property
    def power(self) -> int:
        """The power of the worst case that the polynomial bounds."""
        return 1 if self.norm is None or self.norm == math.inf else int(self.norm)

    def to_dict(self) -> dict[str, Any]:
        """As in a certificate and in JSON output, where an infinite end is null."""
        content: dict[str, Any] = {"claim": self.claim}
        if self.box is not None:
            content["box"] = {
                name: [end if math.isfinite(end) else None for end in ends] for name, ends in self.box.items()
            }
        if self.polynomial is not None:
            norm = "inf" if self.norm == math.inf else self.norm
            estimate = self.estimate and dict(self.estimate)
            content.update(norm=norm, polynomial=self.polynomial, estimate=estimate, upper=self.upper)
        return content

    def __str__(self) -> str:
        if self.box is None:
            return "Proved: no parameters agree with the model, the bounds and the data."
        ranges = [f"  {low!r} <= {name} <= {high!r}" for name, (low, high) in self.box.items()]
        if self.polynomial is None:
            return "\n".join(
                ["Proved: all parameters that agree with the problem and its data have", *ranges]
            )
        worst = "the worst-case " + _OBJECTIVES[self.claim].format(norm=self.norm)
        raised = f", to the power {self.power}," if self.power > 1 else ""
        lines = [
            "Proved: for every estimate with",
            *ranges,
            *([] if self.claim == "center" else ["at which all expressions are defined in every case,"]),
            f"{worst}{raised} is at most",
            f"  {self.polynomial}",
        ]
        if self.estimate is not None:
            point = [f"  {name} = {value!r}" for name, value in self.estimate.items()]
            lines += ["and at the estimate", *point, f"{worst} is at most {self.upper!r}."]
        return "\n".join(lines)


def refuse_unsupported(statement: Statement) -> None:
    if statement.time is not None:
        raise InputError("a certificate cannot cover a differential equation")
    if statement.initial:
        raise InputError(
            "a certificate cannot cover [initial] or at_rest. Put the earlier values into the record as rows"
        )
