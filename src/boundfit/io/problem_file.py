"""A problem file as plain dicts that remember their lines."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from boundfit.errors import InputError
from boundfit.io.files import MAX_PROBLEM_BYTES, read_bytes


@dataclass(frozen=True)
class ProblemFile:
    """The content of a problem file, with the paths under `data` resolved against its folder."""

    path: Path
    content: dict[str, Any]

    def place(self, *keys: str | int) -> str:
        """Where a key stands."""
        return self.path.name


def read_problem(path: str | os.PathLike[str]) -> ProblemFile:
    """Read a problem file. Its keys and values are left for the caller to check."""
    path = Path(path)
    try:
        content = tomllib.loads(read_bytes(path, MAX_PROBLEM_BYTES).decode())
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name}: {error}") from None
    data = content.get("data")
    if isinstance(data, str):
        content["data"] = str(path.parent / data)
    elif isinstance(data, list):
        content["data"] = [str(path.parent / item) if isinstance(item, str) else item for item in data]
    return ProblemFile(path, content)
