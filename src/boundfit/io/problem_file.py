"""A problem file as plain dicts that remember their lines.

`tomllib` parses it. The tokens here only find where each key stands, and repair what editors do to a text.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boundfit.errors import InputError
from boundfit.io.files import MAX_PROBLEM_BYTES, decode, escaped, read_bytes, unescaped

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
_LONGEST_SHOWN = 300  # the most characters of a faulty line that a message shows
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
MAX_NESTING = 32  # the deepest nesting of tables and arrays that is accepted


@dataclass(frozen=True)
class ProblemFile:
    """The content of a problem file, with the paths under `data` resolved against its folder."""

    path: Path
    content: dict[str, Any]
    lines: Mapping[Keys, int] = field(default_factory=dict, repr=False)

    def place(self, *keys: str | int) -> str:
        """Where a key or a list's item stands or, if the file lacks it, the nearest key around it."""
        for count in range(len(keys), 0, -1):
            if keys[:count] in self.lines:
                return f"{escaped(self.path.name)}, line {self.lines[keys[:count]]}"
        return escaped(self.path.name)


def read_problem(path: str | os.PathLike[str]) -> ProblemFile:
    """Read a problem file. Its keys and values are left for the caller to check."""
    path = Path(path)
    name = escaped(path.name)
    if path.suffix.lower() in (".csv", ".dat", ".tsv", ".mat", ".xlsx", ".xls", ".npy", ".npz"):
        raise InputError(f'{name} is data, not a problem file. Name it in one: data = "{name}".')
    text = decode(read_bytes(path, MAX_PROBLEM_BYTES), name).utf8.decode()
    pieces: list[str] = []
    lines: dict[Keys, int] = {}
    for token in tokens(text):
        if token.depth > MAX_NESTING or len(token.keys or ()) >= MAX_NESTING:
            raise InputError(f"{name}, line {token.line}: nested more than {MAX_NESTING} deep.")
        keys, piece = token.keys or (), plain(token)
        for count in range(1, len(keys) + 1):
            lines.setdefault(keys[:count], token.line)
        is_path = keys[:1] == ("data",) and token.kind in ("string", "curly") and piece.startswith('"')
        pieces.append(_path_literal(piece, path.parent) if is_path and "\\" in piece else piece)
    content = _parse("".join(pieces), name)
    data = content.get("data")
    if isinstance(data, str):
        content["data"] = _resolved(data, path.parent)
    elif isinstance(data, list):
        content["data"] = [_resolved(item, path.parent) if isinstance(item, str) else item for item in data]
    return ProblemFile(path, content, lines)


def _path_literal(literal: str, folder: Path) -> str:
    r"""Keep a path's backslashes, unless they are plainly meant as escapes: "data\test.csv" has no tab."""
    typed = literal[1:-1]
    is_escaped = re.fullmatch(r'(?:[^\\]|\\[\\"]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*', typed)
    if is_escaped and ("\\\\" in typed or not os.path.exists(_resolved(typed, folder))):
        return literal
    return json.dumps(typed, ensure_ascii=False)


def _resolved(typed: str, folder: Path) -> str:
    if not typed.strip():
        return typed
    if "\\" in typed and os.sep == "/" and not os.path.exists(folder / typed):
        typed = typed.replace("\\", "/")
    if not os.path.exists(folder / typed) and os.path.exists(folder / unescaped(typed)):
        typed = unescaped(typed)
    return str(folder / (os.path.expanduser(typed) if typed.startswith("~/") else typed))


def _parse(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        number = min(_line_of(error, len(lines)), len(lines))
        cause = _POSITION.sub("", str(error))[:_LONGEST_SHOWN]
        shown = "".join(c if c.isprintable() else " " for c in lines[number - 1].strip()[:_LONGEST_SHOWN])
        raise InputError(f"{source}, line {number}: {cause}.\n    {shown}{_advice(lines, number)}") from None
    except ValueError:
        raise InputError(f"{source} holds a number with too many digits.") from None


def _line_of(error: tomllib.TOMLDecodeError, last: int) -> int:
    position = _POSITION.search(str(error))
    return int(position[1]) if position and position[1] else last


def _advice(lines: list[str], number: int) -> str:
    """Suggest a corrected line that gets the parser past the fault, which may lie in the line before."""
    before = next((n for n in range(number - 1, 0, -1) if lines[n - 1].strip()), None)
    for at in (number, before):
        if at is None or len(lines[at - 1]) > _LONGEST_SHOWN or not lines[at - 1].strip().isprintable():
            continue
        line = lines[at - 1]
        for fixed in dict.fromkeys([*corrections(line), line.rstrip() + ","]):
            if fixed != line and _parses_past([*lines[: at - 1], fixed, *lines[at : number + 50]], number):
                return f"\nWrite{'' if at == number else f' line {at} as'}:\n    {fixed.strip()}"
    return ""


def _parses_past(lines: list[str], number: int) -> bool:
    try:
        tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        return _line_of(error, 0) > number
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class TomlToken:
    kind: str
    text: str
    line: int
    keys: Keys | None
    """The key that this token names, or whose value it starts."""
    depth: int


@dataclass
class _Container:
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
    """Split the whole text into tokens. It need not be valid TOML, and nothing is checked."""
    stack, line, in_header = [_Container(())], 1, False
    for match in _TOKEN.finditer(text):
        kind, piece, inner = match.lastgroup or "", match[0], stack[-1]
        is_value = inner.has_key or inner.index is not None
        keys = None
        if kind in ("string", "curly", "block", "word"):
            if not is_value and len(inner.words) < MAX_NESTING:
                inner.words += piece.replace(".", " ").split() if kind == "word" else [piece[1:-1]]
            keys = inner.current
        elif piece in ("[", "{") and is_value:
            keys = inner.current
            stack.append(_Container(keys[: 2 * MAX_NESTING], 0 if piece == "[" else None))
        elif piece == "[":
            stack, in_header = [_Container(())], True
        elif piece == "]" and in_header:
            stack, in_header = [_Container(inner.current)], False
        elif piece in ("]", "}") and len(stack) > 1:
            stack.pop()
        elif piece == "=":
            inner.has_key = True
        elif piece == "," or (piece == "\n" and len(stack) == 1):
            inner.advance()
        yield TomlToken(kind, piece, line, keys, len(stack))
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
            items = ", ".join(f'"{item.strip()}"' for item in listed[1].split(","))
            yield f"{key} = [{items}]{comment}"
        elif re.search(r"[A-Za-z]", value) and not re.match(r"[\[{]|[-+]?[\d.]+\s*\w*$", value):
            yield f'{key} = "{value.replace(chr(92), "/")}"{comment}'
    if named := re.fullmatch(r"(\s*)([^\"'=#\[\s][^\"'=#]*?)(\s*=.*)", line):
        yield f'{named[1]}"{named[2]}"{named[3]}'
