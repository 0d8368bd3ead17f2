"""The compiled simulator against the same recursion in 60-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import boundfit as bf
from boundfit.arith.interval import Interval
from boundfit.estimation.predict.plan import plan
from boundfit.estimation.predict.recursion import recursion_of
from boundfit.expr.lifting import Lifting
from boundfit.search.control import Control

MODELS = {
    "y = a*y[t-1] + b*u[t-1]^3": lambda a, b, y, u: a * y + b * u**3,
    "y = a*y[t-1]/(1 + y[t-1]^2) + b*max(u[t-1], 0)*sqrt(1 + abs(y[t-1]))": lambda a, b, y, u: (
        a * y / (1 + y * y) + b * max(u, 0) * (1 + abs(y)).sqrt()
    ),
    "y = y[t-1] + a*b*u[t-1]": lambda a, b, y, u: y + a * b * u,  # no symbol dies away, so some must go
}


@pytest.mark.parametrize("radius", [0.0, 1e-3])
@pytest.mark.parametrize(("model", "count"), list(zip(MODELS, (150, 150, 1700), strict=True)))
def test_every_run_lies_within_the_trajectory(model, count, radius):
    random = np.random.default_rng(0)
    u, noise = random.uniform(-1, 1, count), 10 * radius
    problem = bf.Problem(
        {"u": u, "y": 0 * u}, model, parameters={"a": (0, 1), "b": (0, 1)}, noise={"u": noise}
    )
    statement = problem._statement
    recursion = recursion_of(statement, Lifting(["u", "y"]), None)
    part = plan(statement, recursion, statement.record.tables, "simulation", None).parts[-1]
    size, simulator = len(part.recursion.monomials), part.simulator()
    centre = np.array([0.5, 0.75][:size])
    found = simulator.run(Interval.of(centre[None]), np.eye(size), np.full((1, size), radius), Control())
    assert list(simulator.times) == list(range(1, count))
    assert found.error[:149].max() < 1e-9 + 3 * radius
    names = [each[0][0].name for each in part.recursion.monomials]
    for symbols in random.choice([-1, 1], (4, size)).tolist():
        with localcontext(prec=60):
            values = {
                n: Decimal(c) + s * Decimal(radius) for n, c, s in zip(names, centre, symbols, strict=True)
            }
            y, sides = Decimal(0), random.choice([-1, 1], count).tolist() if symbols[0] > 0 else [1] * count
            for t in range(count - 1):
                y = MODELS[model](
                    values["a"], values.get("b", 1), y, Decimal(u[t]) + sides[t] * Decimal(noise)
                )
                linear = sum(Decimal(slope) * s for slope, s in zip(found.slopes[t, 0], symbols, strict=True))
                miss = abs(y - Decimal(found.centre[t, 0]) - linear)
                assert miss <= Decimal(found.noise[t, 0]) + Decimal(found.error[t, 0])


def test_a_row_at_which_the_model_is_undefined_is_not_predicted():
    problem = bf.Problem(
        {"u": [4.0], "y": [2.0]}, "y = sqrt(k*u)", parameters={"k": (0, 9)}, noise={"y": 0.1}
    )
    check = problem.validate({"k": 1.0}, {"u": [9.0, -1.0], "y": [3.0, 0.0]})
    np.testing.assert_allclose(check.predicted, [3.0, np.nan])
