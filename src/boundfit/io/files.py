"""Reading a file within a size limit and decoding its text; writing one without risk to the old copy."""

import codecs
import itertools
import os
import re
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from boundfit.errors import InputError
from boundfit.io.names import suggestion

MAX_FILE_BYTES = 2**30
"""The largest data file, and the most that a compressed one may unpack to."""
MAX_PROBLEM_BYTES = 2**20  # the largest problem file, 1 MiB
MAX_CELLS = 2**27
"""The most numbers in one table or variable."""
MAX_COLUMNS = 2**14  # the most columns in one table
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ASSUMED_CODE_PAGE = "cp1252"
MAX_LINE = 2**20  # the longest line of a text table, in bytes
_PADDING = "\0\x1a"  # zeros that fill a logger's last block, and the DOS end-of-file mark
_LINE = re.compile(r"([^\r\n]*+)([\r\n])")
_LINE_AFTER_RETURN = re.compile(rf"(?!\r\Z)(?:\r?\n)?+{_LINE.pattern}")


def escaped(name: str | os.PathLike[str]) -> str:
    r"""Return a file's name as text. A byte that is not UTF-8, as in a Latin-1 name, is written as in a URL.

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


def check_writable(path: Path) -> None:
    """Raise the error that `write_atomically` would, without changing the file."""
    with _writing(path):
        if not is_device(path):
            with _draft(Path(os.path.realpath(path))):
                pass


def is_device(path: Path) -> bool:
    """Whether this is something like a pipe or a terminal, which must not be replaced by a file."""
    return path.exists() and not path.is_file()


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace a file in one step, so that an interrupted write leaves the earlier file whole.

    Text is written as UTF-8. A link is followed, and an existing file keeps its permissions.
    """
    content = data.encode() if isinstance(data, str) else data
    with _writing(path):
        if is_device(Path(path)):
            Path(path).write_bytes(content)
            return
        with _draft(target := Path(os.path.realpath(path))) as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
            stream.close()
            os.replace(stream.name, target)


@contextmanager
def _writing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{escaped(path)} cannot be written: {error.strerror or error}.") from None


@contextmanager
def _draft(target: Path) -> Iterator[BinaryIO]:
    """A new file beside the target, with its permissions. It is removed unless it has been renamed."""
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                target.open("ab").close()  # Fails if the file is write-protected.
                shutil.copymode(target, draft)
            yield stream
    finally:
        draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class Text:
    utf8: bytes
    """Every line ends in a bare line feed, and there is no byte-order mark."""
    assumed: bool
    """The file is not Unicode and named no code page, so letters outside ASCII may be wrong."""

    @property
    def opening(self) -> str:
        """The first 4,096 bytes as text, which are enough to tell what kind of file it is."""
        return self.utf8[:4096].decode(errors="ignore")


def decode(data: bytes, source: str, encoding: str | None = None) -> Text:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Western Windows text."""
    known = _encoding_of(data, encoding)
    if known in (None, "utf-8") and (unmarked := data.removeprefix(codecs.BOM_UTF8)).isascii():
        utf8, assumed = unmarked, False
    else:
        utf8, assumed = _transcoded(data, source, known)
    utf8 = utf8.rstrip(_PADDING.encode())
    if b"\r" in utf8:
        utf8 = _line_feeds(utf8)
    if (zero := utf8.find(b"\0")) >= 0:
        line = utf8.count(b"\n", 0, zero) + 1
        raise InputError(f"{source}, line {line}: a zero byte. The file is damaged, or is not text.")
    return Text(utf8, assumed)


def arriving_lines(chunks: Iterable[bytes], source: str, encoding: str | None) -> Iterator[tuple[str, bool]]:
    """Yield the lines that `decode` would find, each as soon as it ends, with whether it has a line ending.

    Only the last line may lack one. A carriage return ends a line at once, without waiting for a line feed. A
    zero byte, as a serial port may send, becomes the replacement character, and so spoils only its own cell.
    """
    chunks, start = iter(chunks), b""
    while len(start) < len(codecs.BOM_UTF32) and b"\n" not in start and (chunk := next(chunks, b"")):
        start += chunk
    known = _encoding_of(start, encoding)
    decoder = codecs.getincrementaldecoder(known or "latin-1")(errors="replace")

    def text_of(line: str) -> str:
        """Decode a line. If the encoding is not known, it was read as Latin-1, which keeps its bytes."""
        text = line if known else _transcoded(line.encode("latin-1"), source, None)[0].decode()
        return text.replace("\ufeff", "").replace("\0", "\ufffd")

    rest, pattern, count = "", _LINE, 0
    for chunk in itertools.chain([start], chunks):
        rest, at = rest + decoder.decode(chunk), 0
        while found := pattern.match(rest, at):
            at, pattern, count = found.end(), _LINE_AFTER_RETURN if found[2] == "\r" else _LINE, count + 1
            yield text_of(found[1]), True
        if len(rest := rest[at:]) > MAX_LINE:
            raise InputError(f"{source}, line {count + 1}: longer than {MAX_LINE:,} bytes.")
    if rest := (rest + decoder.decode(b"", final=True)).lstrip("\r\n").rstrip(_PADDING):
        yield text_of(rest), False


def _encoding_of(start: bytes, stated: str | None) -> str | None:
    return next((name for mark, name in _MARKS if start.startswith(mark)), stated) or _unmarked_utf16(start)


def _transcoded(data: bytes, source: str, encoding: str | None) -> tuple[bytes, bool]:
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "").encode(), False
    except UnicodeError as error:
        if encoding:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"{source}, line {line}: this is not valid {encoding} text.") from None
        return data.decode(ASSUMED_CODE_PAGE, errors="replace").encode(), True


def _line_feeds(utf8: bytes) -> bytes:
    # A Windows program that adds its own carriage return ends each line in two of them.
    if utf8.endswith(b"\r\r", 0, max(utf8.find(b"\n"), 0)):
        utf8 = utf8.replace(b"\r\r\n", b"\n")
    utf8 = utf8.replace(b"\r\n", b"\n")
    return utf8.replace(b"\r", b"\n") if b"\r" in utf8 else utf8


def _unmarked_utf16(data: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark. Tables are mostly ASCII, so every second byte is zero."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 16:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
