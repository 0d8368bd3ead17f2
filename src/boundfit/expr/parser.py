"""Reads expressions, equations and constraints by recursive descent. No text is ever run as code.

relation := sum (("<=" | ">=" | "=") sum)+  |  "stable" "(" sum ("," sum)* ("," "radius" "=" sum)? ")"
sum      := product (("+" | "-") product)*
product  := signed (("*" | "/") signed)*
signed   := ("+" | "-")* atom ("^" signed)?
atom     := number | name (index | "'")? | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from fractions import Fraction

from boundfit.errors import InputError
from boundfit.expr.expansion import Expansion
from boundfit.expr.functions import EXP, LOG_OF_BASE, QUOTIENT, SQRT, called_by_name, function_named
from boundfit.expr.limits import (
    MAX_DEGREE,
    MAX_DIGITS,
    MAX_EXPONENT,
    MAX_LAG,
    MAX_LENGTH,
    MAX_NESTING,
    MAX_STABLE_DEGREE,
)
from boundfit.expr.polynomial import Symbol
from boundfit.expr.syntax import (
    Call,
    Name,
    Node,
    Number,
    Power,
    Product,
    Relation,
    Span,
    Stable,
    Sum,
    negated,
)

_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_PLAIN_DIGITS = str.maketrans(_SUPERSCRIPTS + "\u207b", "0123456789-")
_MINUSES = "\u2212\u2010\u2011\u2012\u2013\u2014\uff0d"
PRIMES = "'\u2019\u2032"
_SPELLINGS = {
    **dict.fromkeys(PRIMES, "'"),
    **{operator: operator for operator in ("<=", ">=", *"+-*/^=<>()[],")},
    **dict.fromkeys(_MINUSES, "-"),
    **dict.fromkeys((".*", "\u00d7", "\u00b7", "\u22c5", "\u2217", "\u2219"), "*"),
    **dict.fromkeys(("./", "\u00f7", "\u2215"), "/"),
    **dict.fromkeys(("**", ".^"), "^"),
    **dict.fromkeys(("=<", "\u2264", "\u2a7d"), "<="),
    **dict.fromkeys(("=>", "\u2265", "\u2a7e"), ">="),
    "==": "=",
}
_NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*")
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)"
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+{_MINUSES}]?[0-9]+)?)"
    rf"|(?P<superscript>\u207b?[{_SUPERSCRIPTS}]+)"
    rf"|(?P<name>{_NAME.pattern})"
    rf"|(?P<operator>{'|'.join(map(re.escape, sorted(_SPELLINGS, key=len, reverse=True)))})"
)
_ADVICE = {
    "|": "write abs(x) for |x|",
    "{": "write a lag as y[t-1], and group with ( )",
    ";": "give several equations or constraints as a list",
    "&": "give several constraints as a list",
    "!": "the comparisons are <=, >= and =",
    "\u221a": "write sqrt(x)",
}


@dataclass(frozen=True)
class Token:
    kind: str  # "number", "name", "end", or an operator in its plain spelling
    text: str
    span: Span


def is_name(text: str) -> bool:
    """Whether an expression can use `text` as a name."""
    return _NAME.fullmatch(text) is not None


def tokenize(text: str, place: str) -> list[Token]:
    """The tokens of `text`, closed by one of kind "end"."""
    if len(text) > MAX_LENGTH:
        cause = f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}"
        raise Span(text, MAX_LENGTH, MAX_LENGTH + 1, place).error(cause)
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            advice = f": {_ADVICE[text[position]]}" if text[position] in _ADVICE else ""
            raise Span(text, position, position + 1, place).error(f"unexpected {text[position]!r}{advice}")
        word, span = match.group(), Span(text, position, match.end(), place)
        if match.lastgroup == "operator":
            tokens.append(Token(_SPELLINGS[word], word, span))
        elif match.lastgroup == "superscript":
            tokens += [Token("^", "^", span), Token("number", word.translate(_PLAIN_DIGITS), span)]
        elif match.lastgroup in ("number", "name"):
            tokens.append(Token(match.lastgroup, word, span))
        position = match.end()
    return [*tokens, Token("end", "", Span(text, len(text), len(text), place))]


def literal(token: Token) -> Fraction:
    """The exact value of a number token."""
    digits, _, exponent = re.sub(f"[{_MINUSES}]", "-", token.text).lower().partition("e")
    if len(digits) > MAX_DIGITS:
        raise token.span.error(f"this number has more than {MAX_DIGITS:,} digits, which is the limit")
    if len(exponent) > 6 or abs(int(exponent or 0)) > MAX_DIGITS:
        raise token.span.error(f"this number is out of range: the limit is 1e{MAX_EXPONENT}")
    return Fraction(digits) * Fraction(10) ** int(exponent or 0)


_COMPOSED: dict[str, tuple[str, str, tuple[Node, ...]]] = {
    "tan": ("sin", "cos", ()),
    "log10": ("log", "log", (Number(Fraction(10)),)),
}
"""Functions written as quotients: the numerator, the denominator, and its constant argument if it has one."""
_OTHER_NAMES = {"ln": "log", "arctan": "atan", "lg": "log10"}
_UNSUPPORTED = frozenset("log2 asin acos atan2 sinh cosh sign sgn floor ceil round pow".split())  # noqa: SIM905
_TIME_INDICES = ("t", "k", "n", "i", "j")
_ONE = Number(Fraction(1))


def parse_expression(text: str, place: str = "") -> Node:
    """The tree of an expression. `place` opens any error message.

    >>> parse_expression("0.1")
    Number(value=Fraction(1, 10))
    """
    parser = _Parser(text, place)
    node = parser.sum()
    parser.expect("end")
    return node


def parse_equation(text: str, place: str = "") -> Relation:
    """One equation."""
    parser = _Parser(text, place)
    first, *others = parser.relations()
    if others or first.operator != "=":
        raise first.span.error("a model equation has exactly one '='; inequalities go in `constraints`")
    return first


def parse_constraint(text: str, place: str = "") -> list[Relation | Stable]:
    """A `stable(...)`, or the comparisons of a chain such as `0 <= a <= b`."""
    parser = _Parser(text, place)
    if parser.next.text == "stable" and parser.peek(1).kind == "(":
        return [parser.stable()]
    return list(parser.relations())


class _Parser:
    def __init__(self, text: str, place: str) -> None:
        self.tokens = tokenize(text, place)
        self.whole = Span(text, 0, len(text), place)
        self.exponents = Expansion(self.whole)
        self.functions = (*called_by_name(), *_COMPOSED)
        self.calls = (*self.functions, "noise", "stable")
        self.position = 0
        self.depth = 0

    def peek(self, ahead: int) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    @property
    def next(self) -> Token:
        return self.peek(0)

    def take(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def since(self, first: Token) -> Span:
        return first.span.through(self.peek(-1).span)

    def expect(self, kind: str) -> None:
        if self.next.kind != kind:
            raise self.unexpected("an operator or the end" if kind == "end" else f"'{kind}'")
        self.take()

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind in ("<", ">"):
            cause = "bounds are proved for closed sets, so a comparison cannot be strict"
            return token.span.error(cause, replacement=token.kind + "=")
        if token.kind == "," and self.peek(-1).kind == self.peek(1).kind == "number":
            return token.span.error("numbers take a decimal point", replacement=".")
        found = "the end" if token.kind == "end" else f"'{token.span}'"
        return token.span.error(f"expected {wanted}, but found {found}")

    def relations(self) -> list[Relation]:
        left, found = self.sum(), []
        while self.next.kind in ("<=", ">=", "="):
            operator, right = self.take().kind, self.sum()
            found.append(Relation(left, operator, right, self.whole))
            left = right
        if not found:
            raise self.unexpected("'=', '<=' or '>='")
        self.expect("end")
        return found

    def stable(self) -> Stable:
        self.take()
        self.expect("(")
        coefficients, radius = [self.sum()], Fraction(1)
        if self.next.kind == "=":
            raise self.whole.error("the coefficients come first, as in stable(1, a1, a2, radius=0.98)")
        while self.next.kind == "," and self.peek(2).kind != "=":
            self.take()
            coefficients.append(self.sum())
        if self.next.kind == ",":
            self.take()
            radius = self.radius()
        self.expect(")")
        self.expect("end")
        if not 2 <= len(coefficients) <= MAX_STABLE_DEGREE + 1:
            cause = f"stable takes 2 to {MAX_STABLE_DEGREE + 1} coefficients, as in stable(1, a1, a2)"
            raise self.whole.error(cause)
        parts = (
            part if radius**k == 1 else Product((Number(radius**-k), part))
            for k, part in enumerate(coefficients)
        )
        return Stable(tuple(parts), self.whole, radius)

    def radius(self) -> Fraction:
        if (keyword := self.take()).text != "radius":
            raise keyword.span.error("the only keyword of stable is radius", replacement="radius")
        self.expect("=")
        first = self.next
        value = self.exponents.constant(self.sum())
        if value is None or not 0 < value <= 1:
            raise self.since(first).error("the radius is a number above 0 and at most 1, such as 0.98")
        if self.next.kind == ",":
            raise self.since(keyword).error("the radius comes last, as in stable(1, a1, a2, radius=0.98)")
        return value

    def sum(self) -> Node:
        parts = [self.product()]
        while self.next.kind in ("+", "-"):
            parts.append(self.product() if self.take().kind == "+" else negated(self.product()))
        return parts[0] if len(parts) == 1 else Sum(tuple(parts))

    def product(self) -> Node:
        above, below = [self.signed()], []
        while True:
            if self.next.kind == "/":
                self.take()
                first = self.next
                below.append((self.signed(), self.since(first)))
            elif self.next.kind == "*":
                self.take()
                above.append(self.signed())
            elif self.next.kind not in ("number", "name", "("):
                break
            elif isinstance(above[-1], Number) and self.next.kind != "number" and not below:
                above.append(self.signed())  # implicit multiplication, as in 2x, is unambiguous here
            else:
                gap = replace(self.next.span, start=self.peek(-1).span.end, end=self.next.span.start)
                raise gap.error("an operator is missing", replacement="*")
        node = above[0] if len(above) == 1 else Product(tuple(above))
        numerators = [node, *[_ONE] * len(below)]
        quotients = [
            Call(QUOTIENT, (top, low), span) for top, (low, span) in zip(numerators, below, strict=False)
        ]
        return Product(tuple(quotients)) if quotients else node

    def signed(self) -> Node:
        negative = False
        while self.next.kind in ("+", "-"):
            negative ^= self.take().kind == "-"
        self.depth += 1
        if self.depth > MAX_NESTING + 1:
            raise self.next.span.error(f"this is nested more than {MAX_NESTING} deep, which is the limit")
        first = self.next
        node = self.atom()
        if self.next.kind == "^":
            node = self.power(node, self.since(first))
        self.depth -= 1
        return negated(node) if negative else node

    def power(self, base: Node, base_span: Span) -> Node:
        self.take()
        first = self.next
        exponent, span = self.signed(), self.since(first)
        value = self.exponents.constant(exponent)
        if value is None or value.denominator > 2:
            whole = base_span.through(span)
            return Call(EXP, (Product((exponent, Call(LOG_OF_BASE, (base,), whole))),), whole)
        limit = MAX_EXPONENT if isinstance(base, Number) else MAX_DEGREE
        if abs(value) > limit:
            raise span.error(f"this exponent is above {limit}, which is the limit")
        if value.denominator == 2:
            base = Call(SQRT, (base,), base_span.through(span))
        raised = Power(base, abs(value.numerator))
        return raised if value >= 0 else Call(QUOTIENT, (_ONE, raised), base_span)

    def atom(self) -> Node:
        if self.next.kind == "number":
            return Number(literal(self.take()))
        if self.next.kind == "name":
            return self.call() if self.next.text in self.calls and self.peek(1).kind == "(" else self.name()
        if self.next.kind != "(":
            raise self.unexpected("a number, a name or '('")
        self.take()
        node = self.sum()
        self.expect(")")
        return node

    def arguments(self) -> tuple[Node, ...]:
        self.expect("(")
        found = [self.sum()]
        while self.next.kind == ",":
            self.take()
            found.append(self.sum())
        self.expect(")")
        return tuple(found)

    def call(self) -> Node:
        function = self.take()
        arguments, span = self.arguments(), self.since(function)
        if function.text == "stable":
            raise span.error("stable(...) is a constraint by itself, not part of an expression")
        if function.text == "noise":
            if len(arguments) != 1 or not isinstance(arguments[0], Name) or arguments[0].noise:
                raise span.error("noise takes one sample of a column, as in noise(y[t])")
            return replace(arguments[0], noise=True)
        record = function_named(_COMPOSED.get(function.text, (function.text,))[0])
        if len(arguments) != (record.arity or max(len(arguments), 2)):
            wanted = "one argument" if record.arity == 1 else f"{record.arity or 'two or more'} arguments"
            raise span.error(f"{function.text} takes {wanted}")
        if function.text in _COMPOSED:
            _, below, constant = _COMPOSED[function.text]
            parts = Call(record, arguments, span), Call(function_named(below), constant or arguments, span)
            return Call(QUOTIENT, parts, span)
        return Call(record, arguments, span)

    def name(self) -> Name:
        token = self.take()
        if self.next.kind == "'":
            self.take()
            if self.next.kind == "'":
                raise self.since(token).error("write a second derivative with a further state, as x' = v")
            return Name(Symbol(f"{token.text}'"), self.since(token))
        if self.next.kind not in ("(", "["):
            return Name(Symbol(token.text), token.span)
        bracket = self.next.kind
        if bracket == "(" and token.text.lower() in self.calls:
            raise token.span.error("functions are in lower case", replacement=token.text.lower())
        if bracket == "(" and token.text.lower() in _OTHER_NAMES:
            raise token.span.error(
                "this function has another name", replacement=_OTHER_NAMES[token.text.lower()]
            )
        if bracket == "(" and token.text.lower() in _UNSUPPORTED:
            raise token.span.error(
                f"{token.text}(...) is not supported. The functions are {', '.join(self.functions)}; "
                "any function of exact data can be given as a column of its own"
            )
        lag = self.index(")" if bracket == "(" else "]")
        if lag is not None:
            return Name(Symbol(token.text, lag), token.span, indexed=True)
        if bracket == "[":
            cause = f"a time index is t, or t less a whole number, as in {token.text}[t-1]"
            raise self.next.span.through(self.peek(1).span).error(cause)
        cause = (
            f"'{token.span}' is not a function (those are {', '.join(self.functions)}), and this is no lag"
        )
        raise token.span.error(cause, replacement=token.text + "*")

    def index(self, closing: str) -> int | None:
        """Read `[t]`, `[t-2]` or `[t+1]` and return the lag; or read nothing."""
        time, sign, count = self.peek(1), self.peek(2), self.peek(3)
        if time.text not in _TIME_INDICES:
            return None
        if sign.kind == closing:
            self.position += 3
            return 0
        if sign.kind not in ("+", "-") or count.kind != "number" or self.peek(4).kind != closing:
            return None
        lag = literal(count)
        if lag.denominator != 1 or not 0 <= lag <= MAX_LAG:
            raise count.span.error(f"a lag is a whole number of samples, and the limit is {MAX_LAG:,}")
        self.position += 5
        return int(lag) if sign.kind == "-" else -int(lag)
