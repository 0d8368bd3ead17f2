"""What must be true of the answers to two statements of one problem.

Whatever one attains lies within what the other proves, and the truth lies within both. An attained value is
checked only to a tolerance, so it may lie outside by a millionth of the range, or by 1e-7 of its unit.
"""

import math
from fractions import Fraction

import numpy as np

import boundfit as bf
from campaign.exact import Range, UndefinedError, evaluate
from campaign.rewriting import mapped

_OF_WIDTH, _OF_UNIT = 1e-6, 1e-7


def points_of(bounds):
    """The parameters of the points that attain the inner ends."""
    ends = (end for each in bounds.parameters.values() for end in (each.lowest, each.highest))
    return [dict(point) for point in dict.fromkeys(tuple(end.parameters.items()) for end in ends if end)]


def disagreements(case, first, second, spelling, gap):
    """`first` answers the case as it was drawn, and `second` answers the spelling."""
    if second.status == "empty" and case.feasible:
        yield "a feasible problem is called empty"
    if "empty" in (first.status, second.status):
        if isinstance(first, bf.Bounds) and (points_of(first) or (points_of(second) and not spelling.wider)):
            yield f"the first answer is {first.status} and the second {second.status}, yet one has a point"
    elif isinstance(first, bf.Bounds):
        yield from _range_faults(case, first, second, spelling)
    elif isinstance(first, bf.Estimate):
        yield from _value_faults(case, first, second, spelling, gap)
    else:
        yield from _band_faults(case, first, second, spelling)


def _range_faults(case, first, second, spelling):
    if {first.status, second.status} == {"solved", "unbounded"} and not spelling.wider:
        yield f"the first answer is {first.status}, but the second is {second.status}"
    for name, value in mapped(case.truth, spelling.forth).items() if case.feasible else ():
        if not second[name].outer[0] <= value <= second[name].outer[1]:
            yield f"{name} = {float(value)} is outside {second[name].outer}"
    if case.is_sliver:
        return
    slack = {
        name: _OF_UNIT * float(case.units[name]) * (1 + case.shift * (name == "c")) for name in case.truth
    }
    origin = mapped(dict.fromkeys(slack, 0), spelling.forth)
    moves = [mapped(dict.fromkeys(slack, 0) | {name: slack[name]}, spelling.forth) for name in slack]
    moved_slack = {name: float(sum(abs(move[name] - origin[name]) for move in moves)) for name in slack}
    for point in points_of(first):
        yield from _outside("first", mapped(point, spelling.forth), second, moved_slack)
    for point in (mapped(each, spelling.back) for each in points_of(second)):
        priors = case.keywords["parameters"].items()
        if not spelling.wider or all(low <= point[name] <= high for name, (low, high) in priors):
            yield from _outside("second", point, first, slack)
    for text in first.functions:
        mine, theirs = ((*found[text].outer, *found[text].inner) for found in (first, second))
        yield from _both_ways(text, mine, theirs, _function_slack(text, first, second, slack), spelling)


def _function_slack(text, first, second, slack):
    """How far a function may move if the points that attain its ends move by their slack."""
    ends = [end for found in (first, second) for end in (found[text].lowest, found[text].highest) if end]
    boxes = [
        {name: Range.of(x).wider(Fraction(slack[name])) for name, x in e.parameters.items()} for e in ends
    ]
    try:
        return float(max((2 * evaluate(text, box).rad for box in boxes), default=0))
    except UndefinedError:
        return math.inf


def _outside(which, point, other, slack):
    for name, value in point.items():
        low, high = other[name].outer
        room = slack[name] + _OF_WIDTH * np.nan_to_num(high - low, posinf=0.0) + 4 * math.ulp(float(value))
        if not low - room <= value <= high + room:
            yield f"the {which} answer attains {name} = {float(value)}, and the other proves {(low, high)}"


def _both_ways(label, first, second, slack, spelling):
    """Each has four arrays or numbers: the proved lower and upper ends, and then the attained ones."""
    pairs = [("first", first, second)] + [("second", second, first)] * (not spelling.wider)
    for which, own, other in pairs:
        least, most, low, high = np.atleast_1d(*own[2:], *other[:2])
        with np.errstate(invalid="ignore"):
            size = np.nan_to_num(np.fmax(np.abs(least), np.abs(most)), posinf=0.0)
            room = slack + _OF_WIDTH * np.nan_to_num(high - low, posinf=0.0) + 64 * np.spacing(size)
            for k in np.flatnonzero((least < low - room) | (most > high + room))[:1]:
                attained, proved = (float(least[k]), float(most[k])), (float(low[k]), float(high[k]))
                yield f"{label} at {k}: the {which} answer attains {attained}, the other proves {proved}"


def _value_faults(case, first, second, spelling, gap):
    """Of a centre, a fit or a noise factor: the least value lies between the bounds of both."""
    scale = spelling.scales.get("y", 1) if first.criterion == "fit" else 1
    unit = {"fit": case.units["y"], "noise": 1}.get(first.criterion, max(map(case.units.get, case.truth)))
    slack = _OF_UNIT * float(unit)
    values = [
        (which, found.status, found.value.lower / size, found.value.upper / size, found.value.floor / size)
        for which, found, size in (("first", first, 1), ("second", second, scale))
    ]
    pairs = [values[::-1]] + [values] * (not spelling.wider)
    for (which, status, lower, upper, floor), (_, _, other_lower, other_upper, other_floor) in pairs:
        if lower > other_upper * (1 + 10 * _OF_WIDTH) + floor + other_floor + slack:
            yield f"the {which} answer proves a value of {lower} or more, and the other reaches {other_upper}"
        # A floor may close the gap only at an optimum of 0.
        is_positive = other_lower > other_floor + slack and not spelling.wider
        if status == "solved" and is_positive and upper * (1 - gap) > other_upper * (1 + 10 * _OF_WIDTH):
            yield f"the {which} answer is solved at {upper}, and the other reaches {other_upper}"


def _bands(found):
    if isinstance(found, bf.States):
        return found.signals
    return {"magnitude": found.magnitude} if isinstance(found, bf.Bode) else {found.output: found}


def _band_faults(case, first, second, spelling):
    """Of predictions, states or responses."""
    ends = ("lower", "upper", "attained_lower", "attained_upper")
    for name in _bands(first).keys() & _bands(second).keys():
        mine, theirs = (
            np.array([getattr(_bands(each)[name], end) for end in ends]) for each in (first, second)
        )
        unit = Fraction(case.units["y"], case.units["u"]) if name == "magnitude" else case.units.get(name, 1)
        yield from _both_ways(
            name, mine, theirs / spelling.scales.get(name, 1), _OF_UNIT * float(unit), spelling
        )
