"""Puts a claim and its proof in a file."""

from __future__ import annotations

import json
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from boundfit.errors import InputError
from boundfit.estimation.results.answers import Result
from boundfit.io import write_atomically
from boundfit.proof.check.claims import Verified
from boundfit.proof.check.document import FORMAT, MOST_BYTES, VERSION
from boundfit.proof.check.exact import Rejected
from boundfit.proof.check.fields import Malformed
from boundfit.search.control import Control

_Result = TypeVar("_Result", bound=Result)


class Unproved(Exception):
    """No certificate can be written. The message says why."""


FAILURES = (Unproved, Rejected, Malformed, InputError)
"""Errors that end the work on a certificate but leave the answer standing, such as a limit or a full disk."""


class Target:
    """Where a certificate is to go. It is made before the solver starts, so that a bad path costs no work."""

    def __init__(self, path: object, control: Control) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"certificate: expected a file's name, not {type(path).__name__}")
        self.path, self._control, self._start = Path(path), control, time.monotonic()
        if os.path.isdir(self.path) or "\0" in str(path) or not os.path.isdir(self.path.parent):
            raise InputError(f"certificate: {str(path)!r} is not the name of a file in a folder that exists")

    def control(self) -> Control:
        """Return the control for the proof, which gets a time limit as long as the solver's."""
        if self._control.stop.is_set():
            raise Unproved("the run was interrupted")
        return replace(self._control, deadline=time.monotonic() + self._control.deadline - self._start)

    def write(self, claim: Verified, fingerprint: str, **proof: Any) -> None:
        """Write the file in the lowest version that has its steps, which the most releases can check."""
        version = VERSION if any(step[0] == "simplices" for step in proof["enclosure"]["steps"]) else 1
        document = {"format": FORMAT, "version": version, **claim.to_dict(), "problem": fingerprint, **proof}
        text = json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n"
        if len(text) > MOST_BYTES:
            raise Unproved(f"it would be larger than the limit of {MOST_BYTES >> 20} MiB")
        write_atomically(self.path, text)

    def finished(self, result: _Result, failure: Exception | None = None) -> _Result:
        """The result with all the time spent, and with a note if there is no certificate."""
        cause = str(failure).rstrip(".")
        notes = [] if failure is None else [f"No certificate was written to {self.path}: {cause}."]
        return replace(result, seconds=time.monotonic() - self._start, notes=(*result.notes, *notes))
