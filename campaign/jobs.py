"""The jobs of a campaign. Each gives its problem's label, the answer's status and the faults found."""

import math
import time
from dataclasses import dataclass, replace

import boundfit as bf
from campaign import checks, queries
from campaign.feasibility import may_fit
from campaign.games import draw_game, game_faults
from campaign.problems import FORMS, MODELS, draw
from campaign.rewriting import PARAMETERS, PRIOR, RESIDUALS, SIGNALS
from campaign.smooth import draw_smooth, elsewhere, smooth_faults
from campaign.tracking import experiments, stream, tracker
from campaign.trial import Trial

_NORMS, _REGIONS = (1, 2, 2, 3, math.inf), ("feasible", "feasible", "prior", "anywhere")
_SAME_SET = (PARAMETERS, PRIOR)  # a rewriting that keeps these leaves the same points feasible


def _forms(*without):
    return [form for form in FORMS if form not in without]


def bounds(trial):
    case = draw(trial.seed)
    found = trial.twice(case, "bounds")
    return case.label, found.status, checks.bounds_faults(case, found, trial.options)


def function(trial):
    case = draw(trial.seed)
    first, last = trial.pick(list(case.truth)[:-1] or list(case.truth)), list(case.truth)[-1]
    text = trial.pick([f"{first} - 2*{last}", f"{first}*{last}", f"{first}/{last}", f"abs({first})"])
    found = trial.twice(case, "bounds", [PARAMETERS], of=text)
    faults = [*checks.status_faults(case, found), *checks.function_faults(case, found[text], text)]
    faults += [
        f for name, value in case.truth.items() for f in checks.range_faults(case, name, found[name], value)
    ]
    return f"{text}, {case.label}", found.status, faults


def center(trial):
    case, norm, within = draw(trial.seed), trial.pick(_NORMS), trial.pick(_REGIONS)
    found = trial.ask(case.problem().center, norm=norm, within=within)
    ranges = trial.restated_bounds(case, _SAME_SET)
    faults = [*checks.estimate_faults(case, found, within), *checks.centre_faults(case, found, ranges, norm)]
    return f"norm {norm} within {within}, {case.label}", found.status, faults


def nominal(trial):
    case = draw(trial.seed)
    found, ranges = trial.ask(case.problem().nominal), trial.restated_bounds(case, _SAME_SET)
    upper = replace(found, value=replace(found.value, lower=0.0))  # its lower bound is no centre's
    faults = [*checks.estimate_faults(case, found, "feasible"), *checks.centre_faults(case, upper, ranges, 2)]
    return case.label, found.status, faults


def noise(trial):
    case = draw(trial.seed, forms=_forms("exact", "quantised"))
    found = trial.twice(case, "noise")
    return case.label, found.status, checks.noise_faults(case, found)


def fit(trial):
    case = draw(trial.seed, forms=_forms("quantised", "outliers"), most=14)
    norm, within = trial.pick(_NORMS), trial.pick(_REGIONS[:3])
    found = trial.twice(case, "fit", [RESIDUALS, PRIOR], norm=norm, within=within)
    faults = [
        *checks.estimate_faults(case, found, within),
        *checks.fit_faults(case, found, norm, trial.random),
    ]
    return f"norm {norm} within {within}, {case.label}", found.status, faults


def two_stage(trial):
    if (random := trial.random).random() < 0.25:
        game = draw_game(random, offsets=False)
        found = trial.ask(game.problem().solve, method="two-stage")
        return game.label, found.status, game_faults(game, found)
    priors, within = ("narrow", "wide") * 3 + ("huge",), trial.pick(_REGIONS[:3])
    case = draw(trial.seed, forms=_forms("quantised", "outliers"), priors=priors, most=6)
    if random.random() < 0.5:
        found = trial.ask(case.problem().center, within=within, method="two-stage")
        faults = checks.centre_faults(case, found, trial.restated_bounds(case, _SAME_SET), 2)
    else:
        found = trial.ask(case.problem().fit, within=within, method="two-stage")
        faults = checks.fit_faults(case, found, 2, random)
    faults = [
        *faults,
        *checks.estimate_faults(case, found, within),
        *checks.two_stage_faults(case, found, 2, random),
    ]
    return f"{found.criterion} within {within}, {case.label}", found.status, faults


def predict(trial):
    case, mode = draw(trial.seed, forms=_forms("outliers"), most=14), trial.pick(("one-step", "simulation"))
    further = trial.pick(({}, {}, {"horizon": 3}, {"warm_up": 4})) if mode == "simulation" else {}
    found = trial.twice(case, "predict", mode=mode, output="y", gap=0.05, **further)
    faults = checks.band_faults(case, found, trial.options, sum(further.values()))
    return f"{mode} {further}, {case.label}", found.status, faults


def simulation(trial):
    """A band from a search by shooting, against the values that a much tighter run attains.

    The search drops cells that are within the gap, so a fault in that shows only by less than the gap.
    """
    models, forms = ("hammerstein",) * 3 + ("bilinear", "second order"), ("absolute", "range", "column")
    case = draw(trial.seed, most=14, models=models, forms=forms, priors=("narrow", "wide"))
    tighter = {"gap": 1e-3, "time_limit": 4 * trial.second_limit}
    found = trial.twice(case, "predict", [RESIDUALS, PRIOR], tighter, mode="simulation", gap=0.03)
    return case.label, found.status, checks.band_faults(case, found, trial.options)


def contains(trial):
    """At the truth, and on each side of an end of a range."""
    case = draw(trial.seed)
    problem, truth = case.problem(), {name: float(value) for name, value in case.truth.items()}
    end = trial.restated_bounds(case, _SAME_SET)[trial.pick(list(truth))].highest
    far = truth if end is None else end.parameters
    points = [
        {name: value + step * (far[name] - value) for name, value in truth.items()}
        for step in (0, 0.99, 1.001, 2)
    ]
    answers = [trial.ask(problem.contains, point) for point in points]
    faults = [f for pair in zip(points, answers, strict=True) for f in checks.membership_faults(case, *pair)]
    return case.label, "limit" if None in answers else "solved", faults


def validate(trial):
    """The truth, on rows that do not start from the problem's initial values."""
    models = [name for name, (text, _) in MODELS.items() if "t-" in text]
    case = draw(trial.seed, samples=16, rests=(0, 1), models=models, forms=_forms("exact", "outliers"))
    truth = {name: float(value) for name, value in case.truth.items()}
    later = {name: values[6:] for name, values in case.keywords["data"].items()}
    found = trial.ask(bf.Problem(**experiments(case, (0, 1))).validate, truth, later, warm_up=3)
    is_wrong = found.consistent is False and truth == case.truth and may_fit(case, truth, share=0)
    return case.label, found.status, ["the true parameters are said not to explain a new record"] * is_wrong


def states(trial):
    case, causal = draw(trial.seed, forms=_forms("exact")), bool(trial.random.random() < 0.5)
    case = queries.with_hidden_signal(case)
    found = trial.twice(case, "states", [SIGNALS, PARAMETERS], causal=causal, gap=0.3)
    return f"causal {causal}, {case.label}", found.status, queries.states_faults(case, found)


def bode(trial):
    case = draw(trial.seed, models=list(queries.RESPONSES))
    nominal = {name: float(value + case.units[name] / 64) for name, value in case.truth.items()}
    frequencies = [0, *trial.random.uniform(0, math.pi, 3), math.pi]
    keeping = [PARAMETERS, SIGNALS, RESIDUALS]  # a transfer function's output is the left side
    found = trial.twice(case, "bode", keeping, frequencies=frequencies, nominal=nominal)
    return case.label, found.status, queries.bode_faults(case, found, nominal)


def polytope(trial):
    case = draw(trial.seed)
    found, ranges = trial.ask(case.problem().polytope), trial.restated_bounds(case, _SAME_SET)
    return case.label, found.status, queries.polytope_faults(case, found, ranges)


def solve(trial):
    game = draw_game(trial.random)
    found = trial.ask(game.problem().solve)
    return game.label, found.status, game_faults(game, found)


def smooth(trial):
    case = draw_smooth(trial.random)
    command = trial.pick(("bounds",) * 3 + ("noise", "predict", "predict", "center", "nominal", "states"))
    if command == "nominal":
        found = trial.ask(case.problem().nominal)
    elif command == "predict":
        found = trial.twice(case, command, (), {"gap": 0.003}, mode="simulation", gap=trial.pick((0.03, 0.1)))
    elif command == "states":
        found = trial.twice(case, command, causal=bool(trial.random.random() < 0.5), gap=0.1)
    else:
        found = trial.twice(case, command, _SAME_SET if command == "center" else ())
    return f"{command}, {case.label}", found.status, smooth_faults(case, command, found)


def new_start(trial):
    """A differential equation or a process, on new data that start elsewhere than the record did."""
    case = draw_smooth(trial.random, differential=True)
    new, command = elsewhere(case, trial.random), trial.pick(("predict", "validate"))
    start = (
        {} if case.name == "process" else trial.pick(({"warm_up": 3}, {"warm_up": 3}, {"initial": new.start}))
    )
    problem = case.problem(unmeasured={"x": (-5, 5)} if "x" in case.keywords["initial"] else None)
    if command == "predict":
        found = trial.ask(problem.predict, new.keywords["data"], gap=0.3, **start)
    else:
        found = trial.ask(problem.validate, case.truth, new.keywords["data"], **start)
    return f"{command} {start}, {case.label}", found.status, smooth_faults(new, command, found)


JOBS = (
    *[bounds] * 5,
    simulation,
    *[function, center, noise, fit, predict, contains] * 2,
    *(solve, two_stage, nominal),
    *[smooth] * 4,
    *(states, bode, polytope),
    *[tracker] * 3,
    *(stream, validate, new_start),
)


def job_of(seed):
    return JOBS[seed % len(JOBS)]


@dataclass(frozen=True)
class Outcome:
    seed: int
    status: str
    faults: tuple[str, ...] = ()
    label: str = ""
    seconds: float = 0.0  # of CPU time
    rewritings: tuple[str, ...] = ()  # that made the second statement
    refusal: str | None = None  # the error, if one statement was refused and the other answered


def examine(seed, seconds):
    """Run the job of this number. An overrun counts if it happens twice, since a first run may compile."""
    start = time.process_time()
    for _ in range(2):
        trial = Trial(seed, seconds)
        try:
            label, status, faults = job_of(seed)(trial)
            status, faults = "hurried" if status == "limit" and trial.hurried else str(status), list(faults)
        except bf.InputError as error:
            label, status, faults = str(error).splitlines()[0], "refused", []
        except Exception as error:
            label, status, faults = "", "crashed", [repr(error)]
        if not trial.overruns:
            break
    faults = (*faults, *trial.faults, *trial.overruns)
    return Outcome(seed, status, faults, label, time.process_time() - start, trial.rewritings, trial.refusal)
