"""Random minimisations and games whose worst case has a closed form, at any offset."""

from dataclasses import dataclass
from fractions import Fraction

import boundfit as bf
from campaign.checks import polynomial_at
from campaign.exact import Range, UndefinedError, evaluate
from campaign.feasibility import within

# Each: the objective, its worst case over w in [0, 1], a constraint that is at least 0, and a best (x, z).
# X and Z stand for x and z less their offsets.
GAMES = {
    "distance": ("sqrt(X^2 + Z^2) + 1", None, None, (0, 0)),
    "two distances": ("sqrt(X^2 + Z^2) + 2*sqrt((X - 3)^2 + (Z - 4)^2)", None, None, (3, 4)),
    "kinks": ("abs(X - 1) + max(Z, -2*Z) + 1", None, None, (1, 0)),
    "quotient": ("X + 4/X + (Z - 1)^2", None, "2*X - 1", (2, 1)),
    "disc": ("3*X + 4*Z + 30", None, "25 - X^2 - Z^2", (-3, -4)),
    "root": ("sqrt(X - 1) + Z^2 + 1", None, None, (1, 0)),
    "tracking": ("(X - w)^2 + Z^2", "max(X^2, (X - 1)^2) + Z^2", None, (Fraction(1, 2), 0)),
    "divided": ("w/(X - Z) + X^2 + Z^2", "1/(X - Z) + X^2 + Z^2", "4*(X - Z) - 1", (0.5, -0.5)),
    "rooted": ("sqrt(X - w) + abs(Z) + X", "sqrt(X) + 0*sqrt(X - 1) + abs(Z) + X", None, (1, 0)),
}


@dataclass(frozen=True)
class Game:
    label: str
    keywords: dict
    worst: str
    constraint: str | None
    best: dict

    def problem(self):
        return bf.MinMaxProblem(**self.keywords)


def draw_game(random, *, offsets=True):
    name = str(random.choice(list(GAMES)))
    objective, worst, constraint, best = GAMES[name]
    shifts = [int(random.choice([0, 0, 500_000, 4_000_000, 1_700_000_000])) * offsets for _ in "xz"]

    def written(text):
        return text and text.replace("X", f"(x - {shifts[0]})").replace("Z", f"(z - {shifts[1]})")

    reach = float(random.choice([6, 6, 1000])) if offsets else 6.0
    ranges = {v: (s - reach * random.uniform(0.8, 1), s + reach) for v, s in zip("xz", shifts, strict=True)}
    keywords = {"objective": written(objective), "minimize": ranges}
    keywords |= {"maximize": {"w": (0, 1)}} if worst else {}
    keywords |= {"constraints": [f"{written(constraint)} >= 0"]} if constraint else {}
    optimum = {v: s + Fraction(value) for v, s, value in zip("xz", shifts, best, strict=True)}
    label = f"{name}, offsets {shifts[0]:g} {shifts[1]:g}, reach {reach:g}"
    return Game(label, keywords, written(worst or objective), written(constraint), optimum)


def game_faults(game, result):
    if result.status in ("empty", "unbounded"):
        yield f"a game with a solution is called {result.status}"
        return
    if result.status == "limit" and not result.notes:
        yield "nothing says what would help"
    least = evaluate(game.worst, game.best).hi
    if result.value.lower > least:
        yield f"the lower bound {result.value.lower} is above the optimum {float(least)}"
    if (value := polynomial_at(result, game.best)) is not None and value < least:
        yield f"the value polynomial is {float(value)} where the worst case is {float(least)}"
    if (point := result.estimate) is None:
        return
    try:
        if (worst := evaluate(game.worst, point).lo) > result.value.upper:
            yield f"the worst case at {point} is {float(worst)}, not at most {result.value.upper}"
    except UndefinedError:
        yield f"the objective is not defined at {point}"
    rounded = {
        name: Range.of(value).wider(Fraction(abs(value) + 10) / 10**13) for name, value in point.items()
    }
    if game.constraint and evaluate(game.constraint, rounded).hi < 0:
        yield f"{point} breaks the constraint"
    if not all(within(point[name], ends) for name, ends in game.keywords["minimize"].items()):
        yield f"{point} leaves its ranges"
