"""The text of a TOML file: where its keys stand, and the repair of what editors do to it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

Keys = tuple[str | int, ...]

_CURLY_DOUBLE = "\u201c\u201d\u201e\u00ab\u00bb"
_CURLY_SINGLE = "\u2018\u2019\u201a"
_TOKEN = re.compile(
    rf"""(?P<comment> \#[^\n]* )
    | (?P<block> "{{3}} (?:[^"\\]|\\.|"(?!""))*+ (?:"{{3,5}})? | '{{3}} (?:[^']|'(?!''))*+ (?:'{{3,5}})? )
    | (?P<string> "(?:[^"\\\n]|\\[^\n])*+" | '[^'\n]*' )
    | (?P<curly> ["{_CURLY_DOUBLE}] [^"{_CURLY_DOUBLE}\n]* ["{_CURLY_DOUBLE}]
               | ['{_CURLY_SINGLE}] [^'{_CURLY_SINGLE}\n]* ['{_CURLY_SINGLE}] )
    | (?P<mark> [\[\]{{}}=,\n] )
    | (?P<space> [^\S\n]+ )
    | (?P<word> [^\s\[\]{{}}=,\#"'{_CURLY_DOUBLE}{_CURLY_SINGLE}]+ | [^\n]+ )""",
    re.VERBOSE | re.DOTALL,
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u221e": "inf", "\u200b": ""})
MAX_NESTING = 32


@dataclass(frozen=True)
class TomlToken:
    kind: str
    text: str
    line: int
    keys: Keys | None
    """The key that this token names, or whose value it starts."""
    depth: int


@dataclass
class _Level:
    """A table, or an array if `index` is a number."""

    keys: Keys
    index: int | None = None
    words: list[str] = field(default_factory=list)
    has_key: bool = False

    @property
    def current(self) -> Keys:
        return (*self.keys, *(self.words if self.index is None else [self.index]))

    def advance(self) -> None:
        self.words, self.has_key = [], False
        self.index = None if self.index is None else self.index + 1


def tokens(text: str) -> Iterator[TomlToken]:
    """All of the text, in pieces. It need not be valid, and nothing is checked."""
    levels, line, in_header = [_Level(())], 1, False
    for match in _TOKEN.finditer(text):
        kind, piece, level = match.lastgroup or "", match[0], levels[-1]
        is_value = level.has_key or level.index is not None
        keys = None
        if kind in ("string", "curly", "block", "word"):
            if not is_value and len(level.words) < MAX_NESTING:
                level.words += piece.replace(".", " ").split() if kind == "word" else [piece[1:-1]]
            keys = level.current
        elif piece in ("[", "{") and is_value:
            keys = level.current
            levels.append(_Level(keys[: 2 * MAX_NESTING], 0 if piece == "[" else None))
        elif piece == "[":
            levels, in_header = [_Level(())], True
        elif piece == "]" and in_header:
            levels, in_header = [_Level(level.current)], False
        elif piece in ("]", "}") and len(levels) > 1:
            levels.pop()
        elif piece == "=":
            level.has_key = True
        elif piece == "," or (piece == "\n" and len(levels) == 1):
            level.advance()
        yield TomlToken(kind, piece, line, keys, len(levels))
        line += piece.count("\n")


def plain(token: TomlToken) -> str:
    """A token without a word processor's quotes, minus signs and spaces. Text within quotes is kept."""
    if token.kind == "curly":
        mark = '"' if token.text[0] in f'"{_CURLY_DOUBLE}' else "'"
        return mark + token.text[1:-1] + mark
    if token.kind == "space":
        return re.sub(r"[^ \t]", " ", token.text)
    return token.text.translate(_TYPOGRAPHY) if token.kind == "word" else token.text


def _outside_quotes(line: str, pattern: str, replacement: str) -> str:
    pieces = re.split(r"""("[^"]*"|'[^']*'|#.*)""", line)
    pieces[::2] = [re.sub(pattern, replacement, piece) for piece in pieces[::2]]
    return "".join(pieces)


_HABITS = (
    (r"^(\s*[\w.-]+)\s*:=?\s*", r"\1 = "),
    (r"(^|\s)(%|//|;)(?=\s*\S)", r"\1#"),
    (r"[;,]\s*$", ""),
    (r"(?<![\w.])\.(?=\d)", "0."),
    (r"(?<=\d)\.(?!\d)", ".0"),
    (r"(?<![\w.])(?<!\d,)0+(?=\d)", ""),
    (r"(?i)\b(?:np\.|math\.)?inf(?:inity)?\b", "inf"),
    (r"\b(?:True|TRUE)\b", "true"),
    (r"\b(?:False|FALSE)\b", "false"),
    (r"(?<==)(\s*)\((.*)\)(\s*)$", r"\1[\2]\3"),
    (r"(?<==)(\s*-?\d+),(\d+\s*(?:$|[,}]))", r"\1.\2"),
    (r"(\[\s*-?\d+),(\d+\s*;)", r"\1.\2"),
    (r"(;\s*-?\d+),(\d+\s*\])", r"\1.\2"),
    (r"(?<=[\df])(?:\s*;\s*|\s+)(?=[-+]?(?:\d|inf))", ", "),
    (r"(?<=\d)[dD](?=[-+]?\d)", "e"),
)


def corrections(line: str) -> Iterator[str]:
    """What a line that is not TOML may have been meant as, the likeliest first."""
    fixed = line
    for pattern, replacement in _HABITS:
        fixed = _outside_quotes(fixed, pattern, replacement)
    yield fixed
    yield re.sub(r'"([^"\']*\\[^"\']*)"', r"'\1'", line)
    yield from (line.rstrip() + end for end in ('"', "'", "]", "}", '"]'))
    yield re.sub(r'"\s+"', '", "', line)
    if assignment := re.fullmatch(r"(\s*[\w.-]+)\s*[=:]\s*([^\"'#]*[^\"'#\s])(\s*#.*)?\s*", line):
        key, value, comment = assignment.groups("")
        if listed := re.fullmatch(r"\[([^\[\]]*[^\W\d][^\[\]]*)\]", value):
            yield (
                f"{key} = [" + ", ".join(f'"{item.strip()}"' for item in listed[1].split(",")) + f"]{comment}"
            )
        elif re.search(r"[A-Za-z]", value) and not re.match(r"[\[{]|[-+]?[\d.]+\s*\w*$", value):
            yield f'{key} = "{value.replace(chr(92), "/")}"{comment}'
    if named := re.fullmatch(r"(\s*)([^\"'=#\[\s][^\"'=#]*?)(\s*=.*)", line):
        yield f'{named[1]}"{named[2]}"{named[3]}'
