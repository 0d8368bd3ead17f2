import math

import numpy as np
import pytest

from boundfit.arith.interval import Interval
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.lifting import Lifting
from boundfit.expr.parser import parse_expression
from boundfit.expr.polynomial import Symbol
from boundfit.expr.syntax import Span

EXPRESSIONS = [
    "abs(a - 2*b)",
    "sqrt((a - 1)**2 + b**2)",
    "min(a, b, 0.25) + max(a*b, -a)",
    "a/(1 + (b - 1)**2)",
    "abs(abs(a) - max(b, 0))**1.5",
    "(3 + a)**-2/sqrt(2)/(4 - b)",
]


def lift(text, lifting):
    return lifting.polynomial(parse_expression(text), Span(text, 0, len(text)))


def enclosures(lifting, **boxes):
    for name, definition in lifting.definitions.items():
        boxes[name] = definition.enclose(lambda symbol: boxes[symbol.name])
    return boxes


def holds(definition, values):
    for polynomial, bounds in definition.rows():
        value = float(polynomial.substitute({Symbol(name): v for name, v in values.items()}).constant_term)
        if not bounds.lo - 1e-9 <= value <= bounds.hi + 1e-9:
            return False
    return True


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_rows_and_boxes_leave_each_quantity_its_true_value_only(text):
    lifting = Lifting()
    polynomial = lift(text, lifting)
    boxes = enclosures(lifting, a=Interval.between(-2, 2), b=Interval.between(-2, 2))
    assert all(box.finite for box in boxes.values())
    for a, b in np.random.default_rng(0).uniform(-2, 2, (15, 2)):
        at_point = enclosures(lifting, a=Interval.of(a), b=Interval.of(b))
        value = enclose_polynomial(polynomial, lambda symbol, found=at_point: found[symbol.name])
        assert float(value.mid) == pytest.approx(eval(text, {"a": a, "b": b, "sqrt": math.sqrt}))
        values = {name: float(box.mid) for name, box in at_point.items()}
        for name, definition in lifting.definitions.items():
            assert holds(definition, values)
            assert boxes[name].contains(values[name])
            for wrong in (-values[name], values[name] + 0.1, values[name] - 0.1, a, b):
                if abs(wrong - values[name]) > 0.01 and boxes[name].contains(wrong):
                    assert not holds(definition, {**values, name: wrong})


def test_equal_subexpressions_share_a_quantity_across_lags():
    lifting = Lifting(["u"])
    polynomial = lift("abs(u[t] - a) + abs(-a + u[t-2]) + max(a, b) - max(b, a)", lifting)
    assert [each.function.name for each in lifting.definitions.values()] == ["value", "abs", "max"]
    assert polynomial.symbols == [Symbol("abs#2", 0), Symbol("abs#2", 2)]


def test_quantities_are_shared_local_or_data_as_their_arguments_are():
    lifting = Lifting(["u", "y"], known=["u"])

    def kind(text):
        (name,) = (symbol.name for symbol in lift(text, lifting).symbols if "#" in symbol.name)
        return name in lifting.signals, name in lifting.known

    assert kind("abs(a)") == kind("y/a") == (False, False)
    assert kind("abs(y)") == kind("abs(u - a)") == kind("a/y") == (True, False)
    assert kind("sqrt(u + 1)") == kind("a/u") == (True, True)
    assert kind("sqrt(2)") == (False, True)
