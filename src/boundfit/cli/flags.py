"""Rewrites the library's messages for a user of the command, with flags in place of keywords.

The library writes an option as its keyword in backticks, with or without a value: `time_limit` or
`method="auto"`. Here these become --time-limit and --method auto. Other words in backticks stay as they are.

Some keywords have a second meaning: `rows` is also a key of the problem file, and `nominal` is also a
command. Without a value, such a word becomes a flag only if the running command has that flag.
"""

import ast
import html
import re
import shlex
from collections.abc import Mapping
from typing import Any

_KEYWORD = re.compile(r"`([a-z_]+|to_dict\(\))(?:=([^`<>\n]+))?`")

_options: dict[str, dict[str, Any]] = {}  # of each command, by keyword
_running = ""


def learn_options(commands: Mapping[str, Any], running: str) -> None:
    """Take the options from Typer's commands, and remember which of the commands is running."""
    global _running
    _running = running
    for name, command in commands.items():
        flags = ((flag, each) for each in command.params for flag in each.opts if flag.startswith("--"))
        _options[name] = {flag[2:].replace("-", "_"): each for flag, each in flags}


def with_flags(text: str) -> str:
    """A note or an error of the library, as the command shows it."""
    return _KEYWORD.sub(lambda found: _flag(found[1], found[2]) or found[0], text)


def html_with_flags(page: str) -> str:
    """The same for a page of HTML, in which the quotes of a value are escaped."""
    return _KEYWORD.sub(lambda found: html.escape(with_flags(html.unescape(found[0]))), page)


def _flag(keyword: str, value: str | None) -> str | None:
    """The keyword and its value as they are typed in a shell, or None if the word is no option."""
    if keyword == "to_dict()":
        return "--json"
    own = _options.get(_running, {})
    option = next((each[keyword] for each in (own, *_options.values()) if keyword in each), None)
    if option is None or (value is None and keyword not in own and _has_second_meaning(keyword)):
        return None
    flag = "--" + keyword.replace("_", "-")
    if value is None:
        return flag
    try:
        given = ast.literal_eval(value)
    except (ValueError, SyntaxError):  # a bare word, such as inf
        given = value
    if isinstance(given, bool):
        return flag if given else f"no {flag}"
    items = list(map(str, given if isinstance(given, list | tuple) else [given]))
    separator = ":" if isinstance(given, tuple) else ","  # a tuple is a range, as in rows=(1, 500)
    values = items if option.multiple and isinstance(given, list) else [separator.join(items)]
    return " ".join(f"{flag} {shlex.quote(each)}" for each in values)


def _has_second_meaning(keyword: str) -> bool:
    from boundfit.estimation.spec.families import MODEL_KEYS
    from boundfit.estimation.spec.statement import KEYS
    from boundfit.io import READ_KEYS

    return keyword in (*_options, "data", *KEYS, *MODEL_KEYS, *READ_KEYS)
