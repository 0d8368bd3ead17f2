"""Named model families. Each constructor returns an ordinary `Problem`.

The orders follow MATLAB: A = 1 + a1 q^-1 + ... has `na` coefficients after the 1, B has `nb`, and `nk` is the
delay, which may be 0. `nb` and `nk` may have one number for each input. Every constructor also takes
`output="y"`, `inputs="u"`, `offset`, `fixed` and the keywords of `Problem`. Those with a linear block take
the priors `stable`, `minimum_phase` and `gain`.

>>> data = {"u": [1.0, 0.0, 1.0, -1.0], "y": [0.0, 1.0, 0.5, 1.2]}
>>> arx(data, na=1, nb=2, nk=0, equation_error=0.1).equations
('y[t] = -a1*y[t-1] + b1*u[t] + b2*u[t-1]',)
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from boundfit.api.problem import Problem
from boundfit.estimation.spec.families import MODEL_KEYS
from boundfit.estimation.spec.statement import KEYS
from boundfit.estimation.spec.values import Place, check_keys
from boundfit.io import READ_KEYS

__all__ = [
    "arx",
    "eiv",
    "fir",
    "hammerstein",
    "lpv",
    "lure",
    "narx",
    "noe",
    "oe",
    "process",
    "static",
    "wiener",
]

Counts = int | Sequence[int]


def _problem(family: str, data: Any, **keywords: Any) -> Problem:
    known = [key for key in (*MODEL_KEYS, *KEYS, *READ_KEYS) if key not in ("family", "model")]
    check_keys(keywords, known, Place(), "keyword")
    model = {key: keywords.pop(key) for key in MODEL_KEYS if key in keywords}
    return Problem(data, {"family": family, **model}, **keywords)


def fir(data: Any, *, nb: Counts, nk: Counts = 1, **keywords: Any) -> Problem:
    """Finite impulse response: y = B u. Give `noise`, `equation_error` or both."""
    return _problem("fir", data, nb=nb, nk=nk, **keywords)


def arx(data: Any, *, na: int, nb: Counts | None = None, nk: Counts = 1, **keywords: Any) -> Problem:
    """A y = B u + e, where `equation_error` bounds e. With `inputs=[]` it is an autoregression."""
    return _problem("arx", data, na=na, nb=nb, nk=nk, **keywords)


def oe(data: Any, *, na: int, nb: Counts | None = None, nk: Counts = 1, **keywords: Any) -> Problem:
    """Output error: A y = B u holds for the true output, and `noise` bounds the error of its record."""
    return _problem("oe", data, na=na, nb=nb, nk=nk, **keywords)


def eiv(data: Any, *, na: int, nb: Counts, nk: Counts = 1, **keywords: Any) -> Problem:
    """Errors in variables: A y = B u holds for the true signals, and `noise` bounds the error of each."""
    return _problem("eiv", data, na=na, nb=nb, nk=nk, **keywords)


def hammerstein(data: Any, *, na: int, nb: Counts, nk: Counts = 1, degree: int, **keywords: Any) -> Problem:
    """A y = B (u + g2 u^2 + ...). The coefficient 1 of u fixes the scale between the blocks."""
    return _problem("hammerstein", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


def wiener(
    data: Any, *, na: int, nb: Counts, nk: Counts = 1, degree: int, internal: Sequence[float], **keywords: Any
) -> Problem:
    """A x = B u and y = x + g2 x^2 + ..., with x in the range `internal`. Its 1 fixes the scale."""
    return _problem("wiener", data, na=na, nb=nb, nk=nk, degree=degree, internal=internal, **keywords)


def lure(data: Any, *, na: int, nb: Counts, nk: Counts = 1, degree: int, **keywords: Any) -> Problem:
    """Lur'e: A y = B (u - g2 y^2 - ...). Linear feedback cannot be told from A, and is part of it."""
    return _problem("lure", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


def lpv(
    data: Any,
    *,
    na: int,
    nb: Counts,
    nk: Counts = 1,
    scheduling: str | Sequence[str],
    degree: int = 1,
    **keywords: Any,
) -> Problem:
    """A y = B u, with each coefficient a polynomial in the present values of the `scheduling` columns."""
    return _problem("lpv", data, na=na, nb=nb, nk=nk, scheduling=scheduling, degree=degree, **keywords)


def narx(
    data: Any, *, na: int, nb: Counts | None = None, nk: Counts = 1, degree: int, **keywords: Any
) -> Problem:
    """y is a polynomial in its past and the inputs, plus an error that `equation_error` bounds."""
    return _problem("narx", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


def noe(
    data: Any, *, na: int, nb: Counts | None = None, nk: Counts = 1, degree: int, **keywords: Any
) -> Problem:
    """The true y is a polynomial in its past and the inputs, and `noise` bounds the error of its record."""
    return _problem("noe", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


def process(
    data: Any, *, time: str, poles: int = 1, output: str = "y", inputs: str = "u", **keywords: Any
) -> Problem:
    """A gain, one or two time constants and a dead time, in continuous time. Each needs a finite range."""
    return Problem(
        data, {"family": "process", "poles": poles, "output": output, "inputs": inputs}, time=time, **keywords
    )


def static(data: Any, *, degree: int = 1, **keywords: Any) -> Problem:
    """Regression: y is a polynomial in the inputs. It has an offset unless `offset=False`."""
    return _problem("static", data, degree=degree, **keywords)
