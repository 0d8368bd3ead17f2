"""The compiled simulator against the same recursion in 60-digit arithmetic."""

from decimal import Decimal, localcontext
from itertools import combinations_with_replacement

import numpy as np
import pytest

import boundfit as bf
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import CENTRE, ERROR, HIGH, LOW, REST, SLOPES, Shape
from boundfit.contractors.simulator import Simulator
from boundfit.estimation.formulate.tape.plan import Request, plan
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.expr.lifting import Lifting

MODELS = {
    "y = a*y[t-1] + b*u[t-1]^3": lambda a, b, y, u: a * y[-1] + b * u**3,
    "y = a*y[t-1]/(1 + y[t-1]^2) + b*max(u[t-1], 0)*sqrt(1 + abs(y[t-1]))": lambda a, b, y, u: (
        a * y[-1] / (1 + y[-1] ** 2) + b * max(u, 0) * (1 + abs(y[-1])).sqrt()
    ),
    "y = y[t-1] + a*b*u[t-1]": lambda a, b, y, u: y[-1] + a * b * u,  # no symbol dies away, so some must go
    "y = 3*a*y[t-1] - (b + 0.2)*y[t-2] + u[t-1]": lambda a, b, y, u: (  # it rings, so intervals explode
        3 * a * y[-1] - (b + Decimal("0.2")) * y[-2] + u
    ),
}


@pytest.mark.parametrize(
    ("radius", "noise", "curved"), [(0, 0, 0), (1e-3, 1e-2, 1), (1e-3, 0, 2), (1e-3, 0, 0)]
)
@pytest.mark.parametrize(("model", "count"), list(zip(MODELS, (150, 150, 3300, 300), strict=True)))
def test_every_run_lies_within_its_form(model, count, radius, noise, curved):
    random = np.random.default_rng(0)
    u, centre, axes = (
        random.uniform(-1, 1, count),
        np.array([0.5, 0.75]),
        radius * np.array([[1, 0], [-0.5, 1]]),
    )
    problem = bf.Problem({"u": u, "y": 0 * u}, model, parameters=["a", "b"], noise={"u": noise})
    statement, lifting = problem._statement, Lifting(["u", "y"])
    part = plan(statement, statement.record.tables, Request("simulation"), lifting).parts[-1]
    tape = Transcription(lifting, parameter_monomials(["a", "b"]), Interval.between([0, 0], [1, 1]))
    outputs, shape = part.write(tape, starts=False), Shape.of(2, curved, 2)
    cell = np.zeros((1, 2, SLOPES + 2))
    cell[0, :, CENTRE], cell[0, :, HIGH], cell[0, :, SLOPES:] = centre, 1.0, axes
    out, kept = Simulator(tape.tape(), shape).on_cells(cell)
    forms, first = out[0, outputs], count - len(outputs)
    assert kept[0]
    assert first == 1 + ("t-2" in model)
    assert forms[:149, ERROR].max() < 1e-9 + 30 * noise + (0.02 if curved else 0.3) * (radius > 0)
    pairs = [pair for pair in combinations_with_replacement(range(2), 2) if pair[0] < curved]
    for symbols in [[1, 1], [-1, 1], [1, -1], [0, 0.5], [-0.25, -1]]:
        with localcontext(prec=60):
            w = list(map(Decimal, symbols))
            a, b = (
                Decimal(c) + sum(Decimal(x) * s for x, s in zip(row, w, strict=True))
                for c, row in zip(centre, axes, strict=True)
            )
            terms = [*w, *(w[p] * w[q] if p < q else 2 * w[p] ** 2 - 1 for p, q in pairs)]
            y, sides = (
                [Decimal(0)] * first,
                random.choice([-1, 1], count).tolist() if w[0] > 0 else [1] * count,
            )
            for t, form in enumerate(forms.tolist(), first):
                y.append(MODELS[model](a, b, y, Decimal(u[t - 1]) + sides[t] * Decimal(noise)))
                known = sum(
                    Decimal(x) * term for x, term in zip(form[SLOPES : shape.errors], terms, strict=True)
                )
                assert abs(y[-1] - Decimal(form[CENTRE]) - known) <= Decimal(form[REST]) + Decimal(
                    form[ERROR]
                )
                assert form[LOW] <= y[-1] <= form[HIGH]


def test_a_row_at_which_the_model_is_undefined_is_not_predicted():
    problem = bf.Problem(
        {"u": [4.0], "y": [2.0]}, "y = sqrt(k*u)", parameters={"k": (0, 9)}, noise={"y": 0.1}
    )
    check = problem.validate({"k": 1.0}, {"u": [9.0, -1.0], "y": [3.0, 0.0]})
    np.testing.assert_allclose(check.predicted, [3.0, np.nan])
