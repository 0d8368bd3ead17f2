"""Rewritings that state a problem in other words and keep its meaning.

Each takes a `Spelling` and gives another, or None if it does not apply. Data are changed only where floats
hold the result exactly, so a truth on the edge of the feasible set stays feasible.
"""

import ast
import math
import re
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

import boundfit as bf
from campaign.exact import evaluate

# What a rewriting may change.
PARAMETERS, SIGNALS = "the parameters' values", "the signals' units"
RESIDUALS, ORIGIN, PRIOR = "left side less right side", "a column's origin", "the prior"

# For a polynomial in u: its coefficients about the point u = {0}, in terms of those about u = 0.
_ABOUT_A_POINT = {
    "y[t] = b*u[t] + c": {"c": "c + b*{0}"},
    "y[t] = g*u[t]^2 + b*u[t] + c": {"b": "b + 2*g*{0}", "c": "c + b*{0} + g*{0}^2"},
}


@dataclass(frozen=True)
class Spelling:
    """A problem as keywords of `bf.Problem`, and how it relates to the problem as it was drawn."""

    keywords: dict
    closed_form: dict | None = None  # the keywords of the same problem without derivatives, if it has one
    rewritings: tuple[str, ...] = ()
    forth: tuple[dict, ...] = ()  # expressions that turn the drawn parameters into these, applied in order
    back: tuple[dict, ...] = ()  # the same for the way back
    scales: dict = field(default_factory=dict)  # a signal here is this many times the drawn one
    wider: bool = False  # the prior is wider, so the feasible set may be larger than the drawn one

    def problem(self):
        return bf.Problem(**self.keywords)

    def changed(self, **keywords):
        return replace(self, keywords=self.keywords | keywords)

    def listed(self, key):
        """The equations or the constraints. A named family of models has no equations to rewrite."""
        texts = self.keywords.get(key, [])
        return [texts] if isinstance(texts, str) else [] if isinstance(texts, dict) else list(texts)

    @property
    def records(self):
        data = self.keywords["data"]
        return data if isinstance(data, list) else [data]

    @property
    def differential(self):
        return "time" in self.keywords

    def column(self, name):
        return np.concatenate([np.array(record[name], dtype=float) for record in self.records])

    def with_column(self, name, values_of):
        return self.changed(data=[record | {name: values_of(record)} for record in self.records])

    def reparametrised(self, forth, back):
        return replace(self, forth=(*self.forth, forth), back=(back, *self.back))


def mapped(point, steps):
    """The parameters, as exact fractions, after the steps `forth` or `back` of a spelling."""
    point = {name: Fraction(value) for name, value in point.items()}
    for step in steps:
        point = point | {name: evaluate(text, point).lo for name, text in step.items()}
    return point


def pick(random, choices):
    return choices[int(random.integers(len(choices)))]


def _mention(name):
    """Matches a name with its lag, but not the t of a lag."""
    return re.compile(rf"(?<![\w\[]){name}(?!\w)(\[[^\]]*\])?")


def _substituted(spelling, name, old, new):
    """In new units. `old` is the old value and `new` the new one, each with {} in place of the other."""

    def rewritten(text):
        return _mention(name).sub(lambda match: f"({old.format(match[0])})", text)

    equations = []
    for left, right in (each.split(" = ") for each in spelling.listed("model")):
        if _mention(name).fullmatch(left.rstrip("'")):
            equations.append(f"{left} = {new.format(f'({rewritten(right)})')}")
        else:
            equations.append(f"{rewritten(left)} = {rewritten(right)}")
    constraints = list(map(rewritten, spelling.listed("constraints")))
    return spelling.changed(model=equations or spelling.keywords["model"], constraints=constraints)


def _used(spelling, names):
    return [name for name in names if _mention(name).search(" ".join(spelling.listed("model")))]


def _moved(spelling, name, shift):
    """With `shift` added to a column. None if floats cannot hold the sums, or it has an initial value."""
    is_exact = all(math.isnan(x) or Fraction(x) + shift == x + shift for x in spelling.column(name).tolist())
    if not is_exact or name in (spelling.keywords.get("initial") or {}):
        return None
    return spelling.with_column(name, lambda record: np.array(record[name], dtype=float) + shift)


def closed_form(spelling, random):
    """A differential equation or a process is replaced by its solution."""
    if spelling.closed_form and not spelling.rewritings:
        return replace(spelling, keywords=spelling.closed_form)
    return None


def expanded_far_away(spelling, random):
    """A polynomial's input is moved far from 0, and the coefficients take that up."""
    shift, about = 10 ** pick(random, (3, 5, 6, 6, 7)), _ABOUT_A_POINT.get("".join(spelling.listed("model")))
    if not about or spelling.listed("constraints") or not (moved := _moved(spelling, "u", shift)):
        return None
    forth, back = ({name: text.format(f"({s})") for name, text in about.items()} for s in (-shift, shift))
    priors = spelling.keywords["parameters"]
    finite = [name for name in about if math.isfinite(priors[name][1])]
    return moved.reparametrised(forth, back).changed(
        parameters=priors | dict.fromkeys(about, (-math.inf, math.inf)),
        constraints=[f"{priors[name][0]!r} <= {back[name]} <= {priors[name][1]!r}" for name in finite],
    )


def origin_moved(spelling, random):
    """The time, or else the input, is counted from another origin."""
    name, shift = "t" if spelling.differential else "u", pick(random, (-3, 100, 10**6))
    name = "t" if "t" in spelling.records[0] and _used(spelling, ["t"]) else name
    if name == "u" and not _used(spelling, ["u"]):
        return None
    moved = _moved(spelling, name, shift)
    return moved and _substituted(moved, name, f"{{}} - ({shift})", "")


def parameter_scaled(spelling, random):
    """A parameter is stated in another unit."""
    priors = spelling.keywords["parameters"]
    if not (names := _used(spelling, priors)):
        return None
    name, factor = pick(random, names), pick(random, (8, 1000, 10**6))
    new, old = pick(random, [(f"{{}}*{factor}", f"{{}}/{factor}"), (f"{{}}/{factor}", f"{{}}*{factor}")])
    scale = evaluate(new.format(name), {name: 1}).lo
    ends = tuple(float(Fraction(repr(end)) * scale) if math.isfinite(end) else end for end in priors[name])
    scaled = _substituted(spelling, name, old, new).changed(parameters=priors | {name: ends})
    return scaled.reparametrised({name: new.format(name)}, {name: old.format(name)})


def signal_scaled(spelling, random):
    """An input or the output is recorded in a unit that differs by a power of two."""
    keywords, factor = spelling.keywords, 2 ** pick(random, (1, 10, 20))
    if not (names := _used(spelling, [name for name in "uy" if name in spelling.records[0]])):
        return None
    name = pick(random, names)
    bound = keywords["noise"].get(name)
    if isinstance(bound, dict) and not bound.keys() <= {"absolute", "relative", "l2"}:
        return None

    def scaled(entry):
        if isinstance(entry, dict):
            return {key: each if key == "relative" else scaled(each) for key, each in entry.items()}
        return np.multiply(entry, factor).tolist()

    changes = {
        key: keywords[key] | {name: scaled(keywords[key][name])}
        for key in ("noise", "initial")
        if name in (keywords.get(key) or {})
    }
    if name == "y" and keywords.get("equation_error"):
        changes["equation_error"] = scaled(keywords["equation_error"])
    found = _substituted(spelling, name, f"{{}}/{factor}", f"{factor}*{{}}").changed(**changes)
    found = found.with_column(name, lambda record: scaled(record[name]))
    return replace(found, scales=spelling.scales | {name: factor})


def _parts(tree):
    """The subexpressions of a syntax tree, each with whether it is a function's argument or a divisor."""
    if isinstance(tree, ast.BinOp):
        children = [(tree.left, False), (tree.right, isinstance(tree.op, ast.Div))]
    elif isinstance(tree, ast.Call):
        children = [(each, True) for each in tree.args]
    else:
        children = [(tree.operand, False)] if isinstance(tree, ast.UnaryOp) else []
    for child, is_argument in children:
        yield child, is_argument
        yield from _parts(child)


def definition_named(spelling, random):
    """A part of an equation gets a name and an equation of its own. Most often it is inside a function."""
    equations, keywords = spelling.listed("model"), spelling.keywords
    # The new equation would get an error of its own, and a blank cell would drop only one of the two.
    if not equations or keywords.get("equation_error"):
        return None
    if any(np.isnan(spelling.column(name)).any() for name in spelling.records[0]):
        return None
    left, right = equations.pop(place := int(random.integers(len(equations)))).split(" = ")
    right = right.replace("^", "**")
    parts = [
        (part, is_argument)
        for part, is_argument in _parts(ast.parse(right, mode="eval").body)
        if re.search("[a-z]", text := ast.unparse(part)) and "[t -" not in text
    ]
    arguments = [each for each in parts if each[1]]
    if not parts:
        return None
    part, _ = pick(random, arguments if arguments and random.random() < 0.7 else parts)
    start, end = part.col_offset, part.end_col_offset
    equations[place:place] = [f"z = {right[start:end]}", f"{left} = {right[:start]}z{right[end:]}"]
    hidden = keywords.get("unmeasured") or {}
    return spelling.changed(
        model=equations, unmeasured=hidden | ({} if spelling.differential else {"z": None})
    )


def multiplied_through(spelling, random):
    """Both sides are multiplied by 1 + m, where m is a new exact column above -1."""
    equations = spelling.listed("model")
    if not equations or spelling.keywords.get("equation_error"):
        return None
    left, right = equations.pop().split(" = ")
    if spelling.differential:  # the derivative must stand alone
        equations.append(f"{left} = (1 + m)*({right})/(1 + m)")
    else:
        equations.append(f"(1 + m)*({left}) = (1 + m)*({right})")
    return spelling.changed(model=equations).with_column(
        "m", lambda record: random.integers(-15, 16, len(record["y"])) / 16
    )


def rearranged(spelling, random):
    """The sides are swapped, or all terms are moved to one of them."""
    if spelling.differential:
        return None
    *others, last = spelling.listed("model")
    form = pick(random, ("{1} = {0}", "{0} - ({1}) = 0", "0 = {1} - ({0})"))
    return spelling.changed(model=[*others, form.format(*last.split(" = "))])


def prior_widened(spelling, random):
    """Each finite prior grows, but keeps to positive values if it had only those."""
    priors = spelling.keywords["parameters"]
    if not all(high - low < 1e10 for low, high in priors.values()):
        return None
    times = 3.0 if spelling.differential else pick(random, (1e3, 1e8, 1e11))
    wide = {
        name: (low / times if low >= 0 else low - times * (high - low), high + times * (high - low))
        for name, (low, high) in priors.items()
    }
    return replace(spelling.changed(parameters=wide), wider=True)


def signal_constrained(spelling, random):
    """A constraint on the output that its noise bound implies. Only the lifted program takes such a one."""
    keywords, bound = spelling.keywords, spelling.keywords["noise"].get("y")
    if spelling.differential or keywords.get("outliers") or not isinstance(bound, float):
        return None
    if np.isnan(values := spelling.column("y")).any():
        return None
    most = float(values.max() + 4 * bound + 1e-9 * abs(values.max()))
    return spelling.changed(constraints=[*spelling.listed("constraints"), f"y <= {most!r}"])


def parameters_constrained(spelling, random):
    """A constraint on the sum of the parameters that their priors imply."""
    priors = spelling.keywords["parameters"]
    if not math.isfinite(most := 2 * sum(abs(high) for _, high in priors.values())):
        return None
    return spelling.changed(
        constraints=[*spelling.listed("constraints"), f"{' + '.join(priors)} <= {most!r}"]
    )


# Each rewriting, in the order of use: its weight in the random choice, and what it changes.
REWRITINGS = {
    closed_form: (4, ()),
    expanded_far_away: (4, (PARAMETERS, ORIGIN)),
    prior_widened: (1, (PRIOR,)),
    origin_moved: (1, (SIGNALS, ORIGIN)),
    parameter_scaled: (1, (PARAMETERS,)),
    signal_scaled: (1, (SIGNALS,)),
    definition_named: (2, (RESIDUALS,)),
    multiplied_through: (1, (RESIDUALS,)),
    rearranged: (1, (RESIDUALS,)),
    signal_constrained: (2, ()),
    parameters_constrained: (1, ()),
}


def restate(spelling, random, keeping=()):
    """After one or two rewritings at random, of those that change nothing that is listed in `keeping`."""
    usable = {
        rewriting: weight
        for rewriting, (weight, changes) in REWRITINGS.items()
        if not set(changes) & set(keeping) and rewriting(spelling, random)
    }
    weights = np.array(list(usable.values()))
    count = min(pick(random, (1, 1, 2)), len(usable))
    for place in sorted(random.choice(len(usable), count, False, weights / weights.sum()) if count else ()):
        if found := (rewriting := list(usable)[place])(spelling, random):
            spelling = replace(found, rewritings=(*spelling.rewritings, rewriting.__name__.replace("_", " ")))
    return spelling
