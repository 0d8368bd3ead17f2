import io
import json
import math
import threading
from decimal import Decimal

import numpy as np
import pytest
from numba.core import event

from boundfit import Bounds, Estimate, Status
from boundfit.estimation.results.answers import ParameterRange, Value, ValuePolynomial
from boundfit.estimation.spec.record import Sample
from boundfit.expr.polynomial import Polynomial
from boundfit.report import terminal_progress
from boundfit.report.terminal import show
from boundfit.report.terminal_text import digits_for, inward, outward, printable
from boundfit.search.control import Progress


def ends(text):
    return [Decimal(end) for end in text.strip("[]").split(", ")]


def test_printed_ranges_keep_their_guarantee_and_show_their_width():
    rng = np.random.default_rng(0)
    for _ in range(500):
        low = float(rng.normal() * 10.0 ** rng.integers(-20, 20))
        high = float(low + abs(low) * 10 ** rng.uniform(-10, 1))
        digits = digits_for(max(abs(low), abs(high)), high - low)
        (a, d), (b, c) = ends(outward(low, high, digits)), ends(inward(low, high, digits))
        assert a <= Decimal(low) <= b <= c <= Decimal(high) <= d
        assert float(d - a) <= 1.01 * (high - low)


def test_ranges_without_ends():
    assert outward(-math.inf, -0.0, 6) == "[-inf, 0]"
    assert inward(math.nan, 100.0, 6) == "[?, 100]"
    assert inward(1 / 3, 1 / 3, 3) == "[0.333, 0.333]"


def test_user_text_is_never_markup_and_numbers_are_never_cut(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    result = Bounds(
        status=Status.LIMIT,
        seconds=0.1,
        parameters={"a": ParameterRange((1e9, 1e9 + 0.5), (math.nan, math.nan))},
        outliers=(Sample(0, 3, "[bold]x[/red]:smile:.csv, line 5"),),
        notes=("y[t] \x1b[2J",),
    )
    show(result)
    text = capsys.readouterr().out
    assert "[1000000000, 1000000000.5]" in text
    assert "[bold]x[/red]:smile:.csv" in text
    assert "y[t]" in text
    assert "\x1b" not in text


def test_text_is_escaped_for_a_narrow_encoding():
    assert printable("\u03b8", io.TextIOWrapper(io.BytesIO(), "ascii")) == "\\u03b8"


def test_an_estimate_as_text_and_as_strict_json(capsys):
    x = Polynomial.variable("x")
    polynomial = ValuePolynomial((x - 1e9) ** 4 + 1, {"x": (1e9 - 2, 1e9 + 2)}, power=1, order=2)
    result = Estimate(
        status=Status.LIMIT,
        seconds=0.1,
        estimate={"x": 1e9 + 0.25},
        value=Value(-math.inf, 1 / 3),
        value_polynomial=polynomial,
    )
    show(result)
    text = capsys.readouterr().out
    assert "at most  0.333334" in text
    assert "1000000000.25" in text
    content = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert content["value"]["lower"] is None
    assert eval(content["value_polynomial"].replace("^", "**"), {"x": 10**9 + 2}) == 17
    assert polynomial(x=1e9 + np.array([0, 1, 2])) == pytest.approx([1, 2, 17])


def test_progress_shows_the_latest_gap_and_says_when_it_compiles(monkeypatch):
    monkeypatch.setattr(terminal_progress, "LOG_PERIOD", 0.01)
    seen = {"gap 0.02": threading.Event(), "compiling": threading.Event()}

    class Log(io.StringIO):
        def write(self, text):
            for words, flag in seen.items():
                if words in text:
                    flag.set()
            return len(text)

    with terminal_progress.showing_progress(1e-3, Log()) as report:
        report(Progress("bounding", 0.02, 7))
        assert seen["gap 0.02"].wait(10)
        assert not seen["compiling"].is_set()
        with event.trigger_event("numba:compile"):
            assert seen["compiling"].wait(10)
