"""A problem file as plain dicts that remember their lines."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boundfit.errors import InputError
from boundfit.io.decoding import decode
from boundfit.io.files import MAX_PROBLEM_BYTES, escaped, read_bytes, unescaped
from boundfit.io.toml_source import MAX_NESTING, Keys, corrections, plain, tokens

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
_LONGEST_SHOWN = 300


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
    """A corrected line that gets the parser past the fault. That may lie in the line before."""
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
