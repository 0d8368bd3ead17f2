"""The runs of a campaign. Each gives its problem's label, the answer's status and the faults found."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

import boundfit as bf
from campaign import checks, queries
from campaign.games import draw_game, game_faults
from campaign.problems import MODELS, draw
from campaign.smooth import draw_smooth, smooth_faults

_NORMS, _REGIONS = (1, 2, 2, 3, math.inf), ("feasible", "feasible", "prior", "anywhere")
_HURRIED = (0.0, 0.001, 0.003, 0.01, 0.03)  # seconds, for one run in eight


def _pick(random, choices):
    return choices[int(random.integers(len(choices)))]


def _draw(seed, without=(), **choices):
    """The next problem whose label has none of these words."""
    while any(word in (case := draw(seed, **choices)).label for word in (*without, "\n")):
        seed += 10**7
    return case


def bounds(seed, random, options):
    case = draw(seed)
    found = case.problem().bounds(**options)
    return case.label, found.status, checks.bounds_faults(case, found, options)


def function(seed, random, options):
    case = draw(seed)
    first, last = _pick(random, list(case.truth)[:-1] or list(case.truth)), list(case.truth)[-1]
    text = _pick(random, [f"{first} - 2*{last}", f"{first}*{last}", f"{first}/{last}", f"abs({first})"])
    found = case.problem().bounds(of=text, **options)
    faults = [*checks.status_faults(case, found), *checks.function_faults(case, found[text], text)]
    faults += [
        f for name, value in case.truth.items() for f in checks.range_faults(case, name, found[name], value)
    ]
    return f"{text}, {case.label}", found.status, faults


def center(seed, random, options):
    case, norm, within = draw(seed), _pick(random, _NORMS), _pick(random, _REGIONS)
    found, ranges = (
        case.problem().center(norm=norm, within=within, **options),
        case.problem().bounds(**options),
    )
    faults = [*checks.estimate_faults(case, found, within), *checks.centre_faults(case, found, ranges, norm)]
    return f"norm {norm} within {within}, {case.label}", found.status, faults


def nominal(seed, random, options):
    case = draw(seed)
    found, ranges = case.problem().nominal(**options), case.problem().bounds(**options)
    upper = replace(found, value=replace(found.value, lower=0.0))  # its lower bound is no centre's
    faults = [*checks.estimate_faults(case, found, "feasible"), *checks.centre_faults(case, upper, ranges, 2)]
    return case.label, found.status, faults


def noise(seed, random, options):
    case = _draw(seed, ("exact", "quantised"))
    found = case.problem().noise(**options)
    return case.label, found.status, checks.noise_faults(case, found)


def fit(seed, random, options):
    case, norm, within = (
        _draw(seed, ("quantised", "outliers"), most=14),
        _pick(random, _NORMS),
        _pick(random, _REGIONS[:3]),
    )
    found = case.problem().fit(norm=norm, within=within, **options)
    faults = [*checks.estimate_faults(case, found, within), *checks.fit_faults(case, found, norm, random)]
    return f"norm {norm} within {within}, {case.label}", found.status, faults


def two_stage(seed, random, options):
    options = {**options, "method": "two-stage"}
    if random.random() < 0.25:
        game = draw_game(random, offsets=False)
        found = game.problem().solve(**options)
        return game.label, found.status, game_faults(game, found)
    case, within = _draw(seed, ("quantised", "outliers", "none prior"), most=6), _pick(random, _REGIONS[:3])
    if random.random() < 0.5:
        found = case.problem().center(within=within, **options)
        faults = checks.centre_faults(case, found, case.problem().bounds(gap=0.1, time_limit=1), 2)
    else:
        found = case.problem().fit(within=within, **options)
        faults = checks.fit_faults(case, found, 2, random)
    faults = [
        *faults,
        *checks.estimate_faults(case, found, within),
        *checks.two_stage_faults(case, found, 2, random),
    ]
    return f"{found.criterion} within {within}, {case.label}", found.status, faults


def predict(seed, random, options):
    case, mode = _draw(seed, ("outliers",), most=14), _pick(random, ("one-step", "simulation"))
    options = {**options, "gap": 0.05}
    further = _pick(random, ({}, {}, {"horizon": 3}, {"warm_up": 4})) if mode == "simulation" else {}
    found = case.problem().predict(mode=mode, **further, **options)
    return (
        f"{mode} {further}, {case.label}",
        found.status,
        checks.band_faults(case, found, options, sum(further.values())),
    )


def contains(seed, random, options):
    """At the truth, and on each side of an end of a range."""
    case = draw(seed)
    problem, truth = case.problem(), {name: float(value) for name, value in case.truth.items()}
    end = problem.bounds(**options)[_pick(random, list(truth))].highest
    far = truth if end is None else end.parameters
    points = [
        {name: value + step * (far[name] - value) for name, value in truth.items()}
        for step in (0, 0.99, 1.001, 2)
    ]
    answers = [problem.contains(point, **options) for point in points]
    faults = [f for pair in zip(points, answers, strict=True) for f in checks.membership_faults(case, *pair)]
    return case.label, "limit" if None in answers else "solved", faults


def states(seed, random, options):
    case, causal = _draw(seed, ("exact",)), bool(random.random() < 0.5)
    problem, signals = queries.with_hidden_signal(case)
    found = problem.states(causal=causal, **options | {"gap": 0.3})
    return f"causal {causal}, {case.label}", found.status, queries.states_faults(case, found, signals)


def bode(seed, random, options):
    case = _draw(seed, MODELS.keys() - queries.RESPONSES.keys())
    nominal = {name: float(value + case.units[name] / 64) for name, value in case.truth.items()}
    found = case.problem().bode([0, *random.uniform(0, math.pi, 3), math.pi], nominal=nominal, **options)
    return case.label, found.status, queries.bode_faults(case, found, nominal)


def polytope(seed, random, options):
    case = draw(seed)
    found = case.problem().polytope(**options)
    return case.label, found.status, queries.polytope_faults(case, found, case.problem().bounds(**options))


def tracker(seed, random, options):
    case = draw(seed)
    data, window = case.keywords["data"], _pick(random, (None, None, 8))
    count, first = len(data["y"]), min(int(random.integers(3, 8)), len(data["y"]) - 1)
    ends = sorted({first, count, *random.integers(first, count, 8).tolist()})
    own = case.problem(rows=(1, first)).tracker(window=window, **options)
    steps = [own.update({name: values[a:b] for name, values in data.items()}) for a, b in pairwise(ends)]
    found, whole = (
        own.bounds(),
        case.problem(rows=(max(count - (window or count), 0) + 1, count)).bounds(**options),
    )
    return f"window {window}, {case.label}", found.status, queries.tracker_faults(case, steps, found, whole)


def solve(seed, random, options):
    game = draw_game(random)
    found = game.problem().solve(**options)
    return game.label, found.status, game_faults(game, found)


def smooth(seed, random, options):
    case, command = (
        draw_smooth(random),
        _pick(random, ("bounds",) * 3 + ("noise", "predict", "center", "nominal", "states")),
    )
    further = {"mode": "simulation", "gap": 0.1} if command == "predict" else {}
    further |= {"causal": bool(random.random() < 0.5), "gap": 0.1} if command == "states" else {}
    found = getattr(case.problem, command)(**options | further)
    return f"{command}, {case.label}", found.status, smooth_faults(case, command, found)


JOBS = (
    *[bounds] * 6,
    *[function, center, noise, fit, predict, contains] * 2,
    *(solve, two_stage, nominal),
    *[smooth] * 4,
    *(states, bode, polytope, tracker),
)


def examine(seed, seconds):
    """Run the job of this number: its name, its problem, its status and the faults found."""
    job, random = JOBS[seed % len(JOBS)], np.random.default_rng([seed, 1])
    limit = _pick(random, _HURRIED) if random.random() < 1 / 8 else seconds
    try:
        label, status, faults = job(seed, random, {"gap": 1e-2, "time_limit": limit, "jobs": 1})
    except bf.InputError as error:
        return job.__name__, str(error).splitlines()[0], "refused", []
    return (
        job.__name__,
        label,
        "hurried" if status == "limit" and limit < seconds else str(status),
        list(faults),
    )
