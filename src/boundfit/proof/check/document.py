"""The file of a certificate: one JSON object, which holds numbers and text and nothing that can run."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from boundfit.errors import InputError
from boundfit.io.files import read_bytes

FORMAT, VERSION = "boundfit certificate", 2  # version 2 adds the step `simplices`
MOST_BYTES = 2**27  # the largest certificate that is read or written, 128 MiB


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a certificate's JSON object, check its format and version, and return its other keys."""
    content = read_bytes(Path(path), MOST_BYTES)
    try:
        document = json.loads(content.decode(), object_pairs_hook=_without_repeats)
    except RecursionError:
        raise InputError(f"{path} is not a certificate: it is nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not a certificate, or is damaged: {error}.") from None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise InputError(f'{path} is not a certificate: it lacks "format": "{FORMAT}".')
    version = document.pop("version", None)
    if type(version) is not int or not 1 <= version <= VERSION:
        raise InputError(
            f"{path} has version {str(version)[:20]}; this boundfit reads versions 1 to {VERSION}."
        )
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ValueError("an object has a key twice")
    return found
