"""Bytes to text, for data files and problem files alike."""

import codecs
from dataclasses import dataclass

from boundfit.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ASSUMED_CODE_PAGE = "cp1252"


@dataclass(frozen=True)
class Text:
    utf8: bytes
    """Every line ends in a bare line feed, and there is no byte-order mark."""
    assumed: bool
    """The file is not Unicode and named no code page, so letters outside ASCII may be wrong."""

    @property
    def opening(self) -> str:
        """Enough to tell what kind of file it is."""
        return self.utf8[:4096].decode(errors="ignore")


def decode(data: bytes, source: str, encoding: str | None = None) -> Text:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Western Windows text."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)
    if known in (None, "utf-8") and (unmarked := data.removeprefix(codecs.BOM_UTF8)).isascii():
        utf8, assumed = unmarked, False
    else:
        utf8, assumed = _transcoded(data, source, known)
    utf8 = utf8.rstrip(b"\0\x1a")  # The padding of a logger's last block, and the DOS end mark.
    if b"\r" in utf8:
        utf8 = _line_feeds(utf8)
    if (zero := utf8.find(b"\0")) >= 0:
        line = utf8.count(b"\n", 0, zero) + 1
        raise InputError(f"{source}, line {line}: a zero byte. The file is damaged, or is not text.")
    return Text(utf8, assumed)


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
    """Tables are mostly ASCII, so in UTF-16 every second byte is zero."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 16:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
