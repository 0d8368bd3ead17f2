"""Reading a file within a size limit, and writing one without risk to the old copy."""

import os
import re
import shutil
import stat
from pathlib import Path

from boundfit.errors import InputError
from boundfit.io.names import suggestion

MAX_FILE_BYTES = 2**30
"""The largest data file, and the most that a compressed one may unpack to."""
MAX_PROBLEM_BYTES = 2**20
MAX_CELLS = 2**27
"""The most numbers in one table or variable."""
MAX_COLUMNS = 2**14


def escaped(name: str | os.PathLike[str]) -> str:
    r"""A file's name as text. A byte that is none, as in a Latin-1 name, is written as in a URL.

    >>> escaped("caf\udce9.csv")
    'caf%E9.csv'
    """
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) - 0xDC00:X}", os.fspath(name))


def unescaped(name: str) -> str:
    """The inverse of `escaped`."""
    return re.sub("%([89A-F][0-9A-F])", lambda byte: chr(0xDC00 + int(byte[1], 16)), name)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file or a pipe of at most `limit` bytes."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} cannot be read: the path holds a zero byte.")
    name = escaped(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{name} is a folder, not a file.")
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISFIFO(status.st_mode)):
            raise InputError(f"{name} is not a regular file.")
        check_size(status.st_size, limit, name)
        with path.open("rb") as stream:
            data = stream.read() if status.st_size else stream.read(limit + 1)
    except FileNotFoundError:
        raise InputError(
            f"{name}: no such file.{suggestion(escaped(path.name), _neighbours(path))}"
        ) from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None
    check_size(len(data), limit, name)
    return data


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse more than `limit` bytes."""
    if size > limit:
        raise InputError(f"{what} is larger than the limit of {limit / 2**20:,.0f} MiB.")


def check_cells(count: int, what: str) -> None:
    """Refuse a table or variable with too many values."""
    if count > MAX_CELLS:
        raise InputError(f"{what} spans {count:,} values, more than the limit of {MAX_CELLS:,}.")


def _neighbours(path: Path) -> list[str]:
    try:
        return [escaped(name) for name in os.listdir(path.parent)[:2000]]
    except OSError:
        return []


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace a file in one step, so that an interrupted write leaves the earlier file whole.

    Text is written as UTF-8. A link is followed, and an existing file keeps its permissions.
    """
    content = data.encode() if isinstance(data, str) else data
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(content)  # A pipe or a terminal must not be replaced by a file.
        else:
            _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise InputError(f"{escaped(path)} cannot be written: {error.strerror or error}.") from None


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                target.open("ab").close()  # Fails if the file is write-protected.
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
