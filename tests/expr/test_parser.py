import random
from fractions import Fraction

import pytest

from boundfit.errors import InputError
from boundfit.expr import limits
from boundfit.expr.lifting import Lifting
from boundfit.expr.parser import parse_constraint, parse_equation, parse_expression
from boundfit.expr.polynomial import Polynomial, Symbol, format_number, format_polynomial
from boundfit.expr.syntax import Span, Stable

x, y, z = map(Polynomial.variable, "xyz")


def read(text):
    return Lifting().polynomial(parse_expression(text), Span(text, 0, len(text)))


def refusal(text, parse=read):
    with pytest.raises(InputError) as caught:
        parse(text)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1*x", x * Fraction(1, 10)),
        ("1.5e-3 + .5 + 2. + 1E2", Polynomial.of(Fraction("102.5015"))),
        ("-x^2", -(x**2)),
        ("2^3^2", Polynomial.of(512)),
        ("2^-2*x", x * 0.25),
        ("x**2*y", x * x * y),
        ("x - y - z", x - y - z),
        ("x - -y", x + y),
        ("x/2/5*y", x * y * Fraction(1, 10)),
        ("x/(1 + 2)", x * Fraction(1, 3)),
        ("x^(4/2)", x * x),
        ("(x + y)^0", Polynomial.of(1)),
        ("abs(-2)*sqrt(0.25)*max(1, 3, 2)*min(x, x)", x * 3),
    ],
)
def test_precedence_and_exact_numbers(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y(t-1)", "y[t-1]"),
        ("y[k-1] + y(n)", "y[t-1] + y"),
        ("y[ t - 2 ]", "y[t-2]"),
        ("2x + 3 y[t-1] - 2(x + 1)", "2*x + 3*y[t-1] - 2*(x + 1)"),
        ("2x^2", "2*x^2"),
        ("\u2212x \u2013 y[t\u22121]\u00a0+ 1e\u22123", "-x - y[t-1] + 0.001"),
        ("x\u00b2\u00b7y \u00d7 3 \u00f7 2", "x^2*y*3/2"),
        ("x.^2.*y./2", "x^2*y/2"),
        ("x +\r\n\ty", "x + y"),
    ],
)
def test_typed_habits_are_accepted(typed, meant):
    assert read(typed) == read(meant)


@pytest.mark.parametrize(
    ("typed", "corrected"),
    [
        ("a y[t-1] <= 1", "a*y[t-1] <= 1"),
        ("(a)(b) <= 1", "(a)*(b) <= 1"),
        ("a(x + 1) <= 1", "a*(x + 1) <= 1"),
        ("1/2x <= 1", "1/2*x <= 1"),
        ("x^2y <= 1", "x^2*y <= 1"),
        ("a < 1", "a <= 1"),
        ("0,5*a <= 1", "0.5*a <= 1"),
        ("Abs(a) <= 1", "abs(a) <= 1"),
    ],
)
def test_doubtful_habits_get_the_corrected_line(typed, corrected):
    assert refusal(typed, parse_constraint).splitlines()[-1].strip() == corrected
    assert parse_constraint(corrected)


def test_an_error_shows_the_place_the_line_and_a_caret():
    first, line, caret = refusal("y = a*sgn(x)", lambda text: parse_equation(text, "model")).splitlines()
    assert first.startswith("model: sgn(...) is not supported")
    assert line[caret.index("^") :].startswith("sgn")
    assert caret.strip() == "^^^"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found the end"),
        ("(x", "expected ')'"),
        ("ln(x)", "another name"),
        ("tan(x, y)", "tan takes one argument"),
        ("x/(y - y)", "division by zero"),
        ("x^(1/0)", "division by zero"),
        ("sqrt(-1)", "negative"),
        ("y[t-1.5]", "whole number"),
        ("y[0]", "time index"),
        ("|x|", "abs(x)"),
        ("max(x)", "two or more"),
        ("abs(x, y)", "one argument"),
        ("noise(2*y)", "one sample"),
        ("1 + stable(1, x)", "by itself"),
        ("__import__('os').getcwd()", "unexpected"),
    ],
)
def test_bad_expressions_name_their_cause(text, cause):
    assert cause in refusal(text)


def test_chains_and_stability():
    assert [item.operator for item in parse_constraint("0 \u2264 a <= b == 1")] == ["<=", "<=", "="]
    (item,) = parse_constraint("stable(1, -a, a*b)")
    assert isinstance(item, Stable)
    assert len(item.parts) == 3
    assert "exactly one" in refusal("y <= a", parse_equation)
    assert "exactly one" in refusal("y = a = b", parse_equation)


PAST_THE_LIMITS = {
    "exponent": "(a+b+c+d)^10000",
    "degree": "((a^60)^60)^60",
    "products": "(a+b+c+d+e+f+g+h)^40",
    "terms": "({})*({})".format(*("+".join(f"{stem}{i}" for i in range(110)) for stem in "ab")),
    "huge literal": "1e999999999",
    "tiny literal": "1e-999999999",
    "digits": "1" * 5000,
    "large literal": "1e400",
    "many exponents": "+".join(["x^(" + "+".join(["0^300"] * 100) + ")"] * 200),
    "tower": "9^9^9^9",
    "power of a number": "((10^300)^60)^60",
    "long coefficients": f"(0.{'123456789' * 100}*a + b/7 + c)^50",
    "sum of fractions": "+".join(f"1/{10**20 + i}" for i in range(2000)),
    "parentheses": "(" * 5000 + "a" + ")" * 5000,
    "calls": "abs(" * 5000 + "a" + ")" * 5000,
    "stacked powers": "a" + "^1" * 5000,
    "functions": "+".join(f"abs(a{i})" for i in range(limits.MAX_AUXILIARIES + 1)),
    "lag": "y[t-99999999999]",
    "length": "a+" * limits.MAX_LENGTH + "a",
}


@pytest.mark.parametrize("case", PAST_THE_LIMITS)
def test_input_past_a_limit_is_refused_briefly(case):
    message = refusal(PAST_THE_LIMITS[case])
    assert "limit" in message
    assert len(message) < 1000


def test_input_at_the_limits_is_read():
    assert read("(" * limits.MAX_NESTING + "x" + ")" * limits.MAX_NESTING) == x
    assert read("abs(1 + " * limits.MAX_NESTING + "x" + ")" * limits.MAX_NESTING).degree == 1
    assert read(f"x^{limits.MAX_DEGREE}").degree == limits.MAX_DEGREE
    assert read("-" * 5001 + "x") == -x
    assert len(read("+".join(f"a{i}*u[t-{i}]" for i in range(2000))).terms) == 2000


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "z", "2", "7"])
    left, right = random_expression(rng, depth - 1), random_expression(rng, rng.randrange(depth))
    return rng.choice(
        [f"{left} + {right}", f"{left} - {right}", f"{left}*{right}", f"-{left}", f"({left})**2", f"({left})"]
    )


def test_random_expressions_agree_with_python():
    rng = random.Random(1)
    for _ in range(300):
        text, point = random_expression(rng, 4), {name: rng.randint(-5, 5) for name in "xyz"}
        value = read(text).substitute({Symbol(name): number for name, number in point.items()})
        assert value.constant_term == eval(text, point)


def test_fuzzed_text_is_read_or_refused():
    rng = random.Random(2)
    pieces = [
        *"xyt0129+-*/^()[],.=<>e| \0\u00b2\u207b\u2212\u0663\u00bd",
        "**",
        "<=",
        "[t-1]",
        "1e308",
        "0.5",
        "1e-300",
    ]
    pieces += ["abs(", "sqrt(", "max(", "noise(", "stable("]
    seeds = [
        "y[t] = -a*y[t-1] + abs(u - 0.5)^2/(1 + x)",
        "0 <= max(x, y, 2)*sqrt(2) <= 3",
        "stable(1, x, 2*y)",
    ]
    accepted = 0
    for _ in range(4000):
        text = rng.choice([*seeds, ""])
        for _ in range(rng.randint(1, 4)):
            cut = rng.randint(0, len(text))
            text = text[:cut] + rng.choice(pieces) + text[cut + rng.randint(0, 2) :]
        try:
            for item in parse_constraint(text):
                for part in item.parts:
                    Lifting("uy").polynomial(part, item.span)
            accepted += 1
        except InputError:
            pass
    assert 100 < accepted < 3000


def test_formatting_is_exact_and_is_python():
    rng = random.Random(3)
    for _ in range(50):
        numbers = [
            rng.uniform(-1, 1) * 10.0 ** rng.randint(-30, 30),
            Fraction(rng.randint(-9, 9), 21),
            -1,
            0.1,
        ]
        polynomial = sum((x ** rng.randint(0, 3) * y ** rng.randint(0, 2) * number for number in numbers), z)
        text = format_polynomial(polynomial)
        assert read(text) == polynomial
        exact = polynomial.substitute({Symbol("x"): 0.5, Symbol("y"): -3, Symbol("z"): 2}).constant_term
        assert eval(text.replace("^", "**"), {"x": 0.5, "y": -3, "z": 2}) == pytest.approx(float(exact))


def test_formatting_of_edge_cases():
    assert format_polynomial(x - x) == "0"
    assert format_polynomial(read("y - y[t-2]^2 - 1")) == "-1 + y[t] - y[t-2]^2"
    assert format_number(Fraction(-1, 8)) == "-0.125"
    assert read(format_number(Fraction(5e-324))) == Polynomial.of(5e-324)
    long = Polynomial(
        {((Symbol("x"), i), (Symbol("y"), j)): Fraction(1) for i in range(1, 81) for j in range(1, 81)}
    )
    assert eval(format_polynomial(long).replace("^", "**"), {"x": 1, "y": 1}) == 6400
