"""What exact arithmetic says of a point or a set, from the problem's own numbers."""

import math
from fractions import Fraction

import numpy as np

from campaign.exact import Range, UndefinedError, evaluate
from campaign.problems import NONLINEAR, written

SHARE = Fraction(1, 10**6)
"""Of the error bounds: the most by which a point that is called feasible may break them."""
_ROUNDING = Fraction(1, 10**13)  # of the terms of an equation that no error bound enters


def errors(case, name, factor=1):
    """The range of recorded less true value at each sample, with every bound times `factor`."""
    data, form = case.keywords["data"], case.keywords["noise"].get(name, 0.0)
    values = list(map(Fraction, data[name]))
    if isinstance(form, list):
        return [Range(*map(Fraction, form)) * factor] * len(values)
    form = form if isinstance(form, dict) else {"absolute": form}
    if "thresholds" in form:
        edges = list(map(written, [form["range"][0], *form["thresholds"], form["range"][1]]))
        return [value - Range(edges[int(value)], edges[int(value) + 1]) for value in values]
    sizes = data[form["column"]] if "column" in form else [form.get("absolute", form.get("l2"))] * len(values)
    relative = Fraction(form.get("relative", 0))
    return [
        Range(-1, 1) * (factor * (Fraction(s) + relative * abs(v)))
        for s, v in zip(sizes, values, strict=True)
    ]


def boxes(case, factor=1, share=0):
    """The range of each true signal at each sample, widened by a share of its error bound."""
    return {
        name: [
            (value - error).wider(share * error.rad)
            for value, error in zip(
                map(Fraction, case.keywords["data"][name]), errors(case, name, factor), strict=True
            )
        ]
        for name in case.signals
    }


def _equation_error(case, parameters, signals, t, factor, share):
    bound = Fraction(case.keywords.get("equation_error", 0)) * factor * (1 + share)
    if bound or case.keywords["noise"] or not share:
        return Range(-bound, bound)
    sizes = {name: list(map(abs, values)) for name, values in signals.items()}
    size = evaluate(case.right_side, {name: abs(value) for name, value in parameters.items()}, **sizes, t=t)
    return Range(-1, 1) * (_ROUNDING * (size.hi + max(each.hi for each in sizes["y"])))


def _radius(case, name):
    form = case.keywords["noise"].get(name)
    return Fraction(form["l2"]) if isinstance(form, dict) and "l2" in form else None


def may_fit(case, parameters, factor=1, share=SHARE):
    """False proves that the parameters do not fit. For the cases that `decides`, True proves that they do."""

    def first_miss(waived):
        signals, energy = boxes(case, factor, share), 0
        if waived is not None:
            signals["y"][waived] = signals["y"][waived].wider(10**30 * signals["y"][waived].rad)
        for t in case.times:
            if t == waived and "equation_error" in case.keywords:
                continue
            allowed = _equation_error(case, parameters, signals, t, factor, share)
            signals["y"][t] &= evaluate(case.right_side, parameters, **signals, t=t).shortened() + allowed
            if signals["y"][t] is None:
                return t
            energy += abs(signals["y"][t] - case.keywords["data"]["y"][t]).lo ** 2
        radius = _radius(case, "y")
        return 0 if radius is not None and energy > (radius * factor * (1 + share)) ** 2 else None

    try:
        miss = first_miss(None)
        suspects = range(miss, -1, -1) if miss is not None and case.keywords.get("outliers") else ()
        return miss is None or any(first_miss(sample) is None for sample in suspects)
    except UndefinedError:
        return False


def decides(case):
    """Whether the ranges that `may_fit` follows are exactly those that can be reached."""
    noise, model = case.keywords["noise"], case.right_side
    one_state = model.count("y[") + (model.count("u[") if "u" in noise else 0) <= 1
    return one_state and "u[t-1]" not in model * ("u" in noise) and not (_radius(case, "y") and "y[" in model)


def outside_prior(case, parameters):
    """The parameters that are more than one float outside their priors, whose ends are decimals."""
    priors = case.keywords["parameters"].items()
    return [name for name, ends in priors if not within(parameters[name], ends)]


def within(value, ends):
    return math.nextafter(ends[0], -math.inf) <= value <= math.nextafter(ends[1], math.inf)


def point_faults(case, point):
    """Whether a returned point, with its own noise, meets the prior, the bounds and the model."""
    data, waived = case.keywords["data"], {sample.row for sample in point.outliers}
    yield from (f"a point leaves the prior of {name}" for name in outside_prior(case, point.parameters))
    if len(waived) > case.keywords.get("outliers", 0):
        yield f"a point has {len(waived)} outliers"
    if not may_fit(case, point.parameters):
        yield f"no allowed noise makes {point.parameters} fit"
    if waived or any(
        isinstance(form, dict) and "thresholds" in form for form in case.keywords["noise"].values()
    ):
        return  # such noise is not small, so its floats do not pin the true signal down
    noise = {name: np.nan_to_num(point.noise.get(name, np.zeros(len(data[name])))) for name in case.signals}
    for name, values in noise.items():
        if not all(
            bound.wider(SHARE * bound.rad) & Range.of(e)
            for e, bound in zip(values, errors(case, name), strict=True)
        ):
            yield f"a point breaks the bound on {name}"
        if (radius := _radius(case, name)) and sum(Fraction(e) ** 2 for e in values) > (
            radius * (1 + SHARE)
        ) ** 2:
            yield f"a point breaks the ball on {name}"
    signals = {
        name: [
            (Range.of(value) - e).wider(SHARE * b.rad)
            for value, e, b in zip(data[name], values, errors(case, name), strict=True)
        ]
        for name, values in noise.items()
    }
    for t in case.times:
        residual = signals["y"][t] - evaluate(case.right_side, point.parameters, **signals, t=t)
        if not residual & _equation_error(case, point.parameters, signals, t, 1, SHARE):
            yield f"a point misses the model by {float(residual.mid)} at sample {t}"


def bounded_parameters(case):
    """Parameters with finite ranges: by their priors, or since no allowed regressors are collinear."""
    names, times = list(case.truth), list(case.times)
    finite = [name for name in names if math.isfinite(case.keywords["parameters"][name][1])]
    if finite or case.name in NONLINEAR or (case.keywords.get("outliers") and "t-" in case.right_side):
        return finite
    kept, signals = [name for name in names if name not in case.undetermined[:1]], boxes(case)
    parts = [times[::2], times[1::2]] if case.keywords.get("outliers") else [times]
    columns = [
        [
            [evaluate(case.right_side, {n: int(n == name) for n in names}, **signals, t=t) for t in part]
            for name in kept
        ]
        for part in parts
    ]
    return [name for name in names if name not in case.undetermined] if all(map(_full_rank, columns)) else []


def _full_rank(columns):
    """By Beeck's test: abs(the middle's pseudo-inverse) times the radius is a contraction."""
    middle = [[entry.mid for entry in column] for column in columns]
    rows = [[sum(map(Fraction.__mul__, left, right)) for right in middle] + left for left in middle]
    for j, pivot in enumerate(rows):
        if not pivot[j]:
            return False
        pivot[:] = [entry / pivot[j] for entry in pivot]
        for row in rows:
            row[:] = (
                row if row is pivot else [entry - row[j] * top for entry, top in zip(row, pivot, strict=True)]
            )
    inverse = np.abs(np.array([row[len(rows) :] for row in rows], dtype=float))
    radius = np.array([[float(entry.rad) for entry in column] for column in columns]).T
    return bool(np.abs(np.linalg.eigvals(inverse @ radius)).max() < 0.9)
