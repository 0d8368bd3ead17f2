"""Cuts the text of an expression into tokens."""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction

from boundfit.algebra.limits import MAX_DIGITS, MAX_EXPONENT, MAX_LENGTH
from boundfit.algebra.syntax import Span

_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_PLAIN_DIGITS = str.maketrans(_SUPERSCRIPTS + "\u207b", "0123456789-")
_MINUSES = "\u2212\u2010\u2011\u2012\u2013\u2014\uff0d"
_SPELLINGS = {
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
    "'": "there are no derivatives or quoted names; write a difference such as y[t] - y[t-1]",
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
