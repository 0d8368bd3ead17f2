"""Named model families. Each constructor returns an ordinary `Problem`.

The orders follow MATLAB. With q^-1 a delay of one sample, A = 1 + a1 q^-1 + ... has `na` coefficients after
the 1, and B = q^-nk (b1 + b2 q^-1 + ...) has `nb`. A signal's name stands for its true value.

>>> data = {"u": [1.0, 0.0, 1.0, -1.0], "y": [0.0, 1.0, 0.5, 1.2]}
>>> arx(data, na=1, nb=2, nk=0, equation_error=0.1).equations
('y[t] = -a1*y[t-1] + b1*u[t] + b2*u[t-1]',)
>>> arx({**data, "z": [0, 2, 1, 3]}, output=["y", "z"], na={"y": 1, "z": 0}, nb=1, equation_error=1).equations
('y[t] = -a1_y*y[t-1] + b1_y*u[t-1]', 'z[t] = b1_z*u[t-1]')
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, Unpack

from boundfit.api.docstrings import documented
from boundfit.api.problem import Problem, Ranges, Texts
from boundfit.api.source import Rows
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

Order = int | Mapping[str, int]
Counts = int | Sequence[int] | Mapping[str, int | Sequence[int] | Mapping[str, int]]
_Constructor = TypeVar("_Constructor", bound=Callable[..., Problem])


class _Shared(TypedDict, total=False):
    """The keywords of `Problem` that every family takes."""

    parameters: Ranges | None
    noise: Mapping[str, Any] | None
    constraints: Texts
    outliers: int
    columns: Sequence[str] | None
    aliases: Mapping[str, str] | None
    rows: Rows
    format: Mapping[str, Any] | None


class _Sampled(_Shared, total=False):
    """The keywords of every family but `process`."""

    output: str | Sequence[str]
    inputs: Texts | Mapping[str, Texts]
    offset: bool | Mapping[str, bool]
    fixed: Mapping[str, float] | None
    equation_error: Any
    unmeasured: Ranges | None
    initial: Mapping[str, Any] | None
    time: str | None


class _Polynomial(_Sampled, total=False):
    terms: Texts | Mapping[str, Texts] | None


class _Numerator(_Sampled, total=False):
    minimum_phase: bool
    gain: Sequence[float | None] | Mapping[str, Any] | None


class _Block(_Numerator, total=False):
    stable: bool | float


class _Fir(_Numerator, total=False):
    at_rest: bool


class _Linear(_Block, total=False):
    at_rest: bool


_DEFAULTS = {"output": "y", "inputs": "u", "offset": False, "fixed": None}
_DEFAULTS |= {"stable": False, "minimum_phase": False, "gain": None, "at_rest": False, "terms": None}
_PARAMETERS = """
Parameters
----------
na : int
    The number of coefficients of A after the 1, which is the number of past outputs in the equation.
nb : int or list of int
    The number of coefficients of B. A list has one number for each input.
nk : int or list of int
    The delay in samples, which may be 0. A list has one number for each input.
degree : int
    The total degree of the polynomial.
output : str or list of str
    The output's column. Several outputs get an equation each, with parameters of their own. The orders, the
    inputs and the other keywords of the family may then be dicts by output, such as ``na={"y": 2, "z": 1}``.
inputs : str or list of str
    The inputs' columns.
terms : list of str, optional
    Only these products, such as ``["y[t-1]", "u[t-1]*y[t-2]^2"]``. Default: all that the orders allow.
offset : bool
    Whether to add a constant `c` to the right side.
fixed : dict, optional
    The coefficients that are known, such as ``{"a1": -0.5}``.
stable : bool or float
    Whether to assume that the roots of A lie in the closed unit disc. A number up to 1, such as 0.98, is the
    radius of a smaller disc.
minimum_phase : bool
    Whether to assume that the roots of each B lie in the closed unit disc.
gain : (low, high) or dict, optional
    The range of the steady-state gain B(1)/A(1). With several inputs, a dict of ranges by input.
at_rest : bool
    Whether the system was steady before the first row, with the inputs at their values in `initial`.
parameters : dict, optional
    Prior ranges (low, high) for some of the coefficients. The others have no limits.
"""


def _family(keywords: Any, **defaults: Any) -> Callable[[_Constructor], _Constructor]:
    """List the shared `keywords`, with their defaults, in a constructor's signature and its docstring.

    Type checkers and editors read them from `Unpack`, but `help` and `inspect.signature` do not. The function
    still takes them as **keywords, so that a misspelt one gets an `InputError` with a suggestion.
    """

    def complete(constructor: _Constructor) -> _Constructor:
        of_problem = {name: each.default for name, each in inspect.signature(Problem).parameters.items()}
        *own, _ = inspect.signature(constructor).parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in (_DEFAULTS | of_problem | defaults).items()
            if name in keywords.__annotations__
        ]
        listed = [each.replace(annotation=each.empty) for each in own] + shared
        vars(constructor)["__signature__"] = inspect.Signature(listed, return_annotation=Problem)
        return documented(_PARAMETERS, Problem)(constructor)

    return complete


def _problem(family: str, data: Any, **keywords: Any) -> Problem:
    known = [key for key in (*MODEL_KEYS, *KEYS, *READ_KEYS) if key not in ("family", "model")]
    check_keys(keywords, known, Place(), "keyword")
    model = {key: keywords.pop(key) for key in MODEL_KEYS if key in keywords}
    return Problem(data, {"family": family, **model}, **keywords)


@_family(_Fir)
def fir(data: Any, *, nb: Counts, nk: Counts = 1, **keywords: Unpack[_Fir]) -> Problem:
    """Finite impulse response: y = B u. Give `noise`, `equation_error` or both.

    Examples
    --------
    >>> fir({"u": [1, 0, 1], "y": [0, 2, 1]}, nb=2, noise={"y": 0.1}).equations
    ('y[t] = b1*u[t-1] + b2*u[t-2]',)
    """
    return _problem("fir", data, nb=nb, nk=nk, **keywords)


@_family(_Linear)
def arx(
    data: Any, *, na: Order, nb: Counts | None = None, nk: Counts = 1, **keywords: Unpack[_Linear]
) -> Problem:
    """A y = B u + e, where `equation_error` bounds e. With `inputs=[]` it is an autoregression.

    Examples
    --------
    >>> arx({"u": [1, 0, 1], "y": [0, 2, 1]}, na=1, nb=1, offset=True, equation_error=0.1).equations
    ('y[t] = -a1*y[t-1] + b1*u[t-1] + c',)
    """
    return _problem("arx", data, na=na, nb=nb, nk=nk, **keywords)


@_family(_Linear)
def oe(
    data: Any, *, na: Order, nb: Counts | None = None, nk: Counts = 1, **keywords: Unpack[_Linear]
) -> Problem:
    """Output error: A y = B u holds for the true output, and `noise` bounds the error of its record.

    Examples
    --------
    >>> oe({"u": [1, 0, 1], "y": [0, 2, 1]}, na=1, nb=1, stable=True, noise={"y": 0.1}).equations
    ('y[t] = -a1*y[t-1] + b1*u[t-1]',)
    """
    return _problem("oe", data, na=na, nb=nb, nk=nk, **keywords)


@_family(_Linear)
def eiv(data: Any, *, na: Order, nb: Counts, nk: Counts = 1, **keywords: Unpack[_Linear]) -> Problem:
    """Errors in variables: A y = B u holds for the true signals, and `noise` bounds the error of each.

    Examples
    --------
    >>> eiv({"u": [1, 0, 1], "y": [0, 2, 1]}, na=1, nb=1, noise={"u": 0.05, "y": 0.1}).equations
    ('y[t] = -a1*y[t-1] + b1*u[t-1]',)
    """
    return _problem("eiv", data, na=na, nb=nb, nk=nk, **keywords)


@_family(_Block)
def hammerstein(
    data: Any, *, na: Order, nb: Counts, nk: Counts = 1, degree: Order, **keywords: Unpack[_Block]
) -> Problem:
    """A polynomial, and then a linear block: A y = B (u + g2 u^2 + ...).

    The coefficient of u is 1, since otherwise a factor could move freely between the two blocks.

    Examples
    --------
    >>> hammerstein({"u": [1, 0, 2], "y": [0, 2, 1]}, na=1, nb=1, degree=2, noise={"y": 0.1}).equations
    ('y[t] = -a1*y[t-1] + b1*(u[t-1] + g2*u[t-1]^2)',)
    """
    return _problem("hammerstein", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


@_family(_Block)
def wiener(
    data: Any,
    *,
    na: Order,
    nb: Counts,
    nk: Counts = 1,
    degree: Order,
    internal: Sequence[float] | Mapping[str, Sequence[float]],
    **keywords: Unpack[_Block],
) -> Problem:
    """A linear block, and then a polynomial: A x = B u and y = x + g2 x^2 + ....

    The coefficient of x is 1, since otherwise a factor could move freely between the two blocks.

    Parameters
    ----------
    internal : (low, high)
        A finite range for x, in the output's units. It is an assumption, like a noise bound.

    Examples
    --------
    >>> data = {"u": [1, 0, 2], "y": [0, 2, 1]}
    >>> wiener(data, na=1, nb=1, degree=2, internal=(-5, 5), noise={"y": 0.1}).equations
    ('x[t] = -a1*x[t-1] + b1*u[t-1]', 'y[t] = x[t] + g2*x[t]^2')
    """
    return _problem("wiener", data, na=na, nb=nb, nk=nk, degree=degree, internal=internal, **keywords)


@_family(_Block)
def lure(
    data: Any, *, na: Order, nb: Counts, nk: Counts = 1, degree: Order, **keywords: Unpack[_Block]
) -> Problem:
    """Lur'e: a linear block with polynomial feedback, A y = B (u - g2 y^2 - ...).

    The feedback has no linear term, since that could not be told from A.

    Parameters
    ----------
    nk : int or list of int
        The delay in samples, at least 1. A list has one number for each input.

    Examples
    --------
    >>> lure({"u": [1, 0, 2], "y": [0, 2, 1]}, na=1, nb=1, degree=2, noise={"y": 0.1}).equations
    ('y[t] = -a1*y[t-1] + b1*(u[t-1] - g2*y[t-1]^2)',)
    """
    return _problem("lure", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


@_family(_Block)
def lpv(
    data: Any,
    *,
    na: Order,
    nb: Counts,
    nk: Counts = 1,
    scheduling: str | Sequence[str],
    degree: Order = 1,
    **keywords: Unpack[_Block],
) -> Problem:
    """Linear parameter-varying: A y = B u, where each coefficient is a polynomial in other columns.

    Parameters
    ----------
    scheduling : str or list of str
        The columns on whose present values the coefficients depend.

    Examples
    --------
    >>> data = {"u": [1, 0, 2], "p": [0, 1, 1], "y": [0, 2, 1]}
    >>> lpv(data, na=1, nb=1, scheduling="p", noise={"y": 0.1}).equations
    ('y[t] = -(a1 + a1_p*p[t])*y[t-1] + (b1 + b1_p*p[t])*u[t-1]',)
    """
    return _problem("lpv", data, na=na, nb=nb, nk=nk, scheduling=scheduling, degree=degree, **keywords)


@_family(_Polynomial)
def narx(
    data: Any,
    *,
    na: Order,
    nb: Counts | None = None,
    nk: Counts = 1,
    degree: Order,
    **keywords: Unpack[_Polynomial],
) -> Problem:
    """y is a polynomial in `na` past outputs and `nb` inputs, plus an error that `equation_error` bounds.

    Examples
    --------
    >>> narx({"y": [0.2, 0.6, 0.9]}, inputs=[], na=1, degree=2, equation_error=0.1).equations
    ('y[t] = p1*y[t-1] + p2*y[t-1]^2',)
    """
    return _problem("narx", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


@_family(_Polynomial)
def noe(
    data: Any,
    *,
    na: Order,
    nb: Counts | None = None,
    nk: Counts = 1,
    degree: Order,
    **keywords: Unpack[_Polynomial],
) -> Problem:
    """The true y is a polynomial in `na` past outputs and `nb` inputs. `noise` bounds its record's error.

    Examples
    --------
    >>> noe({"y": [0.2, 0.6, 0.9]}, inputs=[], na=1, degree=2, noise={"y": 0.1}).equations
    ('y[t] = p1*y[t-1] + p2*y[t-1]^2',)
    """
    return _problem("noe", data, na=na, nb=nb, nk=nk, degree=degree, **keywords)


@_family(_Shared)
def process(
    data: Any,
    *,
    time: str,
    poles: Order = 1,
    output: Texts = "y",
    inputs: str | Mapping[str, str] = "u",
    **keywords: Unpack[_Shared],
) -> Problem:
    """A gain, one or two time constants and a dead time, in continuous time. Each record starts at rest.

    Parameters
    ----------
    time : str
        The column of the times.
    poles : int
        The number of time constants: 1 or 2.
    inputs : str
        The column of the one input, or a dict with one for each output.
    parameters : dict
        A finite range for the gain `K`, for `tau1` and any `tau2`, for `delay`, and for the level `y0`.

    Examples
    --------
    >>> data = {"t": [0, 1, 2, 3], "u": [0, 1, 1, 1], "y": [0.0, 0.0, 1.3, 1.7]}
    >>> ranges = {"K": (0, 5), "tau1": (0, 5), "delay": (0, 1), "y0": (-1, 1)}
    >>> process(data, time="t", parameters=ranges, noise={"y": 0.1}).equations
    ('y = y0 + K exp(-delay s)/(tau1 s + 1) (u - u[0])',)
    """
    return Problem(
        data, {"family": "process", "poles": poles, "output": output, "inputs": inputs}, time=time, **keywords
    )


@_family(_Sampled, offset=True)
def static(data: Any, *, degree: Order = 1, **keywords: Unpack[_Sampled]) -> Problem:
    """Regression: y is a polynomial in the inputs. Give `noise`, `equation_error` or both.

    Examples
    --------
    >>> static({"u": [1, 2, 3], "y": [2, 5, 10]}, degree=2, noise={"y": 0.1}).equations
    ('y = b1*u + b2*u^2 + c',)
    """
    return _problem("static", data, degree=degree, **keywords)
