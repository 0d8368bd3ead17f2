"""The jobs that take rows in turn: a tracker against `bounds`, and `watch` against a file."""

import json
import math
from contextlib import chdir
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli.app import app
from campaign.agreement import points_of
from campaign.feasibility import errors, may_fit
from campaign.problems import FORMS, MODELS, NONLINEAR, draw
from campaign.rewriting import Spelling, mapped

_LINEAR = [name for name in MODELS if name not in (*NONLINEAR, "narx")]  # in their parameters
_STATIC = [name for name in _LINEAR if "t-" not in MODELS[name][0]]
_LAGGED = [name for name in _LINEAR if name not in _STATIC]
_EACH_SAMPLE = ("absolute", "range", "relative", "column", "quantised")  # forms that bound each by itself
_INEXACT = [form for form in FORMS if form != "exact"]


def experiments(case, rests, first=0):
    """The keywords of the samples from `first` on. Each run of `rests` gives way to a new experiment."""
    data, count = case.keywords["data"], len(case.signals["y"])
    runs = [range(max(a + 1, first), b) for a, b in pairwise([-1, *rests, count]) if max(a + 1, first) < b]
    records = [{name: [values[t] for t in run] for name, values in data.items()} for run in runs]
    if not any(run.start - 1 in rests for run in runs):
        return case.keywords | {"data": records}
    if runs[0].start - 1 not in rests:  # blank rows keep the initial values from an experiment that was cut
        records[0] = {name: [math.nan] * case.lag + values for name, values in records[0].items()}
    initial = {name: float(values[rests[0]]) for name, values in case.signals.items()}
    return case.keywords | {"data": records, "initial": initial}


def _with_cell(case, name, t, value):
    data = case.keywords["data"]
    changed = [*data[name][:t], value, *data[name][t + 1 :]]
    return replace(case, keywords=case.keywords | {"data": data | {name: changed}})


def _draw_tracked(trial):
    """A case and its rests. Most are linear, since a tracker then drops rows and has a solver of its own."""
    kind, priors = trial.pick(("any", "static", "long", "long", "rests", "rests")), ("wide", "huge", "none")
    if kind == "rests":
        rests = (0, 1, (second := int(trial.random.integers(5, 10))), second + 1)
        forms = trial.pick((["equation error"], ["equation error"], _INEXACT))
        case = draw(trial.seed, samples=second + 7, rests=rests, models=_LAGGED, forms=forms)
        for t in rests if "outliers" in case.keywords else ():  # no problem has these rows, or their outlier
            case = _with_cell(case, "y", t, float(case.signals["y"][t]))
        return case, rests
    if kind == "any":
        return draw(trial.seed, most=16), ()
    models, forms = trial.pick(
        ((_STATIC, _EACH_SAMPLE), (_STATIC, _EACH_SAMPLE), (_LINEAR, ["equation error"]))
    )
    samples = int(trial.random.integers(70, 120)) if kind == "long" else None
    return draw(trial.seed, samples=samples, models=models, forms=forms, priors=priors), ()


def _with_constraint(case, trial):
    """With a constraint on two parameters, which the truth meets narrowly or with much room."""
    first, last = next(iter(case.truth)), list(case.truth)[-1]
    weight, room = float(case.units[first] / case.units[last]), trial.pick((0.01, 4)) * case.units[first]
    value = float(case.truth[first] + weight * case.truth[last])
    text = f"{first} + {weight!r}*{last} <= {value + float(room) + 1e-9 * abs(value)!r}"
    return replace(case, keywords=case.keywords | {"constraints": [text]})


def _with_false_last_row(case, trial):
    """With the last output moved by many times its bound, so that as a rule no model explains it."""
    last = len(case.signals["y"]) - 1
    size = errors(case, "y")[last].rad or case.keywords.get("equation_error") or case.units["y"]
    value = case.keywords["data"]["y"][last] + trial.pick((-1, 1)) * trial.pick((3, 6, 40, 1e4)) * float(size)
    return replace(_with_cell(case, "y", last, value), feasible=False)


def exact_faults(case, points):
    for point in points:
        if not may_fit(case, point):
            shown = {name: float(value) for name, value in point.items()}
            yield f"a tracker attains {shown}, which some row rules out"


def tracker(trial):
    """The tracker gets the second statement, row by row. `bounds` gets the first, cut to the window."""
    (case, rests), random = _draw_tracked(trial), trial.random
    count = len(case.signals["y"])
    if random.random() < 0.4:
        case = _with_constraint(case, trial)
    if random.random() < 0.4 and "quantised" not in case.label:
        case = _with_false_last_row(case, trial)
    stated, rows = case, [t for t in range(count) if t not in rests]
    inside = [t for t in rows[2:-1] if t - 1 in rows and t + 1 in rows]  # no experiment may be all blank
    for t in random.choice(inside, trial.pick((0, 0, 0, 1, 2))).tolist():
        stated = _with_cell(stated, trial.pick(("u", "y")), t, math.nan)
        case = replace(case, skipped=case.skipped | set(range(t, t + case.lag + 1)))
    window = trial.pick((None, 6, 8) if rests else (None, None, 8)) if count < 70 else None
    first = rows[-min(window, len(rows))] if window else 0
    case = replace(case, skipped=case.skipped | set(range(first + case.lag * (first - 1 not in rests))))
    whole = trial.ask(bf.Problem(**experiments(stated, rests, first)).bounds)
    spelling = trial.restate(replace(stated, keywords=experiments(stated, rests)))
    label = f"window {window}, {len(spelling.records)} experiments, {case.label}"
    try:
        steps, found = _tracked(trial, spelling, window)
    except bf.InputError as error:
        trial.refused(error)
        return label, whole.status, []
    faults = ["a tracker raises a false alarm"] * (not all(step.consistent for step in steps[:-1]))
    if steps[-1].consistent:
        if found.status != "empty" and (steps[-1].status == "solved" or case.feasible):
            trial.compare(case, whole, found, spelling)
        faults += ["a tracker that raised no alarm is empty"] * (found.status == "empty" and case.feasible)
        faults += exact_faults(case, [mapped(point, spelling.back) for point in points_of(found)])
    elif case.feasible or points_of(whole):
        faults.append("a tracker refutes its last row, which a model explains")
    return label, found.status, faults


def _tracked(trial, spelling, window):
    """The updates and the last ranges. The last row comes by itself, and the others in a few blocks."""
    *earlier, last = spelling.records
    count, limit = len(last["y"]), min(trial.options["time_limit"], trial.second_limit)
    first = min(int(trial.random.integers(1 if earlier else 3, 6)), count - 1)
    ends = sorted({first, count - 1, count, *trial.random.integers(first, count, 5).tolist()})
    blocks = [{name: values[a:b] for name, values in last.items()} for a, b in pairwise([0, *ends])]
    searches = 2 * (count if window else len(ends) + 2)  # a window takes its rows one at a time
    with trial.timed(limit, searches):
        problem = spelling.changed(data=[*earlier, blocks[0]]).problem()
        own = problem.tracker(window=window, **trial.options | {"time_limit": limit})
        steps = []
        for block in blocks[1:]:
            steps.append(own.update(block))
            if trial.random.random() < 0.2:  # ranges narrow the box, which later rows are judged in
                own.bounds()
        return steps, own.bounds()


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value) if isinstance(value, str) else repr(value)


def _draw_writer(trial, data):
    """A function that writes some rows as a logger might, and a description of its habits."""
    delimiter, encoding = trial.pick(",,;\t"), trial.pick(("utf-8", "utf-8", "utf-8-sig", "utf-16"))
    commas, ending = delimiter != "," and trial.pick((False, True)), trial.pick(("\n", "\n", "\r\n", "\r"))
    mark, habits = (
        trial.pick("#%"),
        [h for h in ("banner", "units", "comment") if trial.random.random() < 0.3],
    )
    loss = trial.pick(("", "NaN", "#N/A", "commented out", None))

    def write(rows, lost):
        lines = ["Bench log"] * ("banner" in habits) + [delimiter.join(data)]
        lines += [delimiter.join("[V]" for _ in data)] * ("units" in habits)
        for t in rows:
            line = delimiter.join(f"{values[t]:.16e}" for values in data.values())
            line = line.replace(".", ",") if commas else line
            if t == lost and loss is not None:
                line = f"{mark} {line}" if loss == "commented out" else delimiter.join([loss] * len(data))
            lines += [f"{mark} valve opened"] * (t == lost and "comment" in habits) + [line]
        return "".join(line + ending for line in lines).encode(encoding)

    return write, f"{[delimiter, encoding, ending, *['decimal commas'] * commas, *habits]}, lost row {loss!r}"


def stream(trial):
    """The first rows are the problem's own, and `watch` gets the others. `bounds` gets a file with all."""
    models, forms = trial.pick(((_STATIC, _EACH_SAMPLE), (_LAGGED, ["equation error"])))
    case = draw(trial.seed, samples=14, models=models, forms=forms)
    (write, habits), lost = _draw_writer(trial, case.keywords["data"]), int(trial.random.integers(9, 13))
    limit, label = trial.second_limit, f"{habits}, {case.label}"
    trial.rewritings = ("stream",)
    with TemporaryDirectory() as folder, chdir(folder):
        for name, rows in (("start", range(6)), ("whole", range(14))):
            Path(f"{name}.csv").write_bytes(write(rows, lost))
            keys = case.keywords | {"data": f"{name}.csv"}
            Path(f"{name}.toml").write_text("".join(f"{key} = {_toml(each)}\n" for key, each in keys.items()))
        whole = trial.ask(bf.load("whole.toml").bounds)
        command = f"watch start.toml --no-ranges --save state.json --jobs 1 --time-limit {limit}"
        with trial.timed(limit, searches=10):
            watched = CliRunner().invoke(
                app, command, input=write(range(6, 14), lost), catch_exceptions=False
            )
            if watched.exit_code:
                return label, whole.status, [f"watch fails on rows that a file may have: {watched.stderr}"]
            own = bf.load("start.toml").tracker(resume="state.json", **trial.options | {"time_limit": limit})
            found = own.bounds()
    trial.compare(case, whole, found, Spelling(case.keywords))
    return label, found.status, [f"watch counts {own.rows} of 14 rows"] * (own.rows != 14)
