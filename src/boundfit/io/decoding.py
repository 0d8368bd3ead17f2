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
    content: str
    """Every line ends in a bare line feed, and there is no byte-order mark."""
    assumed: bool
    """The file is not Unicode and named no code page, so letters outside ASCII may be wrong."""


def decode(data: bytes, source: str, encoding: str | None = None) -> Text:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Western Windows text."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)
    assumed = False
    try:
        content = data.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"{source}, line {line}: this is not valid {known} text.") from None
        content, assumed = data.decode(ASSUMED_CODE_PAGE, errors="replace"), True
    content = content.rstrip("\0\x1a")  # The padding of a logger's last block, and the DOS end mark.
    if "\r" in content:
        content = _line_feeds(content)
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise InputError(f"{source}, line {line}: a zero byte. The file is damaged, or is not text.")
    return Text(content.replace("\ufeff", ""), assumed)


def _line_feeds(content: str) -> str:
    if "\n" not in content:
        return content.replace("\r", "\n")
    # A Windows program that adds its own carriage return ends each line in two of them.
    if content[: content.index("\n")].endswith("\r\r"):
        content = content.replace("\r\r\n", "\n")
    return content.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """Tables are mostly ASCII, so in UTF-16 every second byte is zero."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 16:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
