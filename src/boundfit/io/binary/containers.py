"""What the readers of binary files share: limits on unpacking, extras, and errors from libraries."""

import contextlib
import gzip
import importlib
import io
import zipfile
from collections.abc import Iterator
from typing import Any

from boundfit.errors import InputError
from boundfit.io import files


def import_extra(extra: str, package: str, purpose: str) -> Any:
    try:
        return importlib.import_module(package.replace("-", "_"))
    except ImportError:
        raise InputError(
            f'{purpose} needs the "{extra}" extra. Run: pip install {package} '
            f'(or, in a clone of boundfit: pip install ".[{extra}]").'
        ) from None


@contextlib.contextmanager
def reporting_damage(source: str, what: str) -> Iterator[None]:
    """Turn any error into an `InputError`: on a damaged file, libraries raise all types, or panic in Rust."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"{source} cannot be read as {what}: {cause}. Save it again.") from None


def open_zip(data: bytes, source: str) -> zipfile.ZipFile:
    """Open an archive that unpacks within the limit. `zipfile` reads no more than a member declares."""
    with reporting_damage(source, "a workbook or a NumPy archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(member.file_size for member in archive.infolist())
    files.check_size(unpacked, files.MAX_FILE_BYTES, f"{source}, unpacked,")
    return archive


def gunzip(data: bytes, source: str) -> bytes:
    files.check_size(
        int.from_bytes(data[-4:], "little"), files.MAX_FILE_BYTES, f"{source}, if whole and unpacked,"
    )
    with reporting_damage(source, "a gzip file"), gzip.open(io.BytesIO(data)) as stream:
        content = stream.read(files.MAX_FILE_BYTES + 1)
    files.check_size(len(content), files.MAX_FILE_BYTES, f"{source}, unpacked,")
    return content
