"""The files that keep compiled kernels for later processes.

Numba's own cache notices a change only in a kernel's file, though the machine code holds the callees and the
constants of other modules too, and it raises on a damaged file. So the files are kept here, one for each
kernel and signature. Each starts with a digest of its content and of all that was compiled into it.
`machine_code` writes and reads the content.

The folders are Numba's: `NUMBA_CACHE_DIR` if it is set, `__pycache__` beside the source, and the user's cache
folder. Files go to the first that can be written to. They are loaded from it and from the read-only ones.
"""

import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType
from typing import Any

import numba
import numpy as np

from boundfit.arith import machine_code

_DIGEST = hashlib.sha256().digest_size
_PLAIN = (NoneType, str, int, float, complex, bytes, slice, EllipsisType)
_LIBRARIES = {"numpy", "numba", *sys.stdlib_module_names}  # a file's name depends on their versions


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code names."""
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names(each)


def _described(value: Any, seen: dict[object, int], names: tuple[str, ...] = ()) -> object:
    """Plain values that change whenever the code compiled from `value` would, and are the same in every run.

    Of a module, only the attributes among `names` count. `seen` numbers the functions, classes and modules
    that are described already.
    """

    def each(*values: object) -> list[object]:
        return [repr(item) if isinstance(item, _PLAIN) else _described(item, seen, names) for item in values]

    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, (np.ndarray, np.generic)):
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, (tuple, list)):
        return getattr(value, "_fields", ()), each(*value)
    if isinstance(value, (set, frozenset)):
        return sorted(map(repr, each(*value)))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, each(*value.co_consts)
    if isinstance(value, numba.types.Type):  # the name of a named tuple's type leaves out its fields
        return str(value), getattr(value, "fields", ()), each(*getattr(value, "types", ()))
    key = (value, names) if isinstance(value, ModuleType) else id(value)
    if key in seen:
        return seen[key]
    seen[key] = len(seen)
    if isinstance(value, ModuleType):
        return value.__name__, [(name, each(vars(value)[name])) for name in names if name in vars(value)]
    if hasattr(value, "py_func"):
        return each(value.py_func, sorted(value.targetoptions.items()))
    home = sys.modules.get(getattr(value, "__module__", None) or "builtins")
    if home is None or home.__name__.partition(".")[0] in _LIBRARIES:
        return getattr(value, "__name__", None) or repr(value)
    if isinstance(value, FunctionType):
        names = tuple(_names(value.__code__))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return each(value.__code__, value.__defaults__, cells, [value.__globals__.get(n) for n in names])
    if isinstance(value, type) and issubclass(value, tuple):
        return value.__name__, getattr(value, "_fields", ()), each(value.__new__.__defaults__)
    # Anything else, such as an intrinsic, is described by the source of its module.
    return value.__name__, vars(home)["__loader__"].get_data(home.__file__)


def _writable(folder: Path, *, create: bool) -> bool:
    """Test the folder by writing a file, since permissions do not reveal a read-only file system."""
    try:
        if create:
            folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _folders(function: Any) -> Iterator[Path]:
    """The folders that may hold the compiled code of this function, in the order of preference."""
    chosen, beside_source, users, *_ = import_module("numba.core.caching").CacheImpl._locator_classes
    for locator in (chosen, beside_source, users) if numba.config.CACHE_DIR else (beside_source, users):
        yield Path(locator(function, function.__code__.co_filename).get_cache_path())


def _target(function: Any) -> Path | None:
    """The folder for new compiled code of this function, if there is one."""
    return next((folder for folder in _folders(function) if _writable(folder, create=True)), None)


def _sources(function: Any) -> Iterator[Path]:
    """The folders to load from. The first is the target or is read-only, so it needs no test."""
    yield next(folders := _folders(function))
    target = _target(function)
    yield from (folder for folder in folders if folder == target or not _writable(folder, create=False))


def is_kept(function: Callable[..., object]) -> bool:
    """Whether the code compiled from this Python function can be stored for other processes."""
    with suppress(Exception):
        return _target(function) is not None
    return False


class Files:
    """The cache files of one kernel. Any error, in a file or in Numba's internals, counts as a cache miss."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def attach(self) -> None:
        """Make the kernel use these files. It starts with a cache of its own that keeps nothing."""
        with suppress(AttributeError):
            cache = self._dispatcher._cache
            cache.load_overload, cache.save_overload = self.load, self.save
        # Numba would search every installed package for extensions of itself, which no kernel uses.
        self._dispatcher._compilation_chain_init_hook = lambda: None

    @cached_property
    def _stamp(self) -> bytes:
        """A description of all that is compiled into the kernel.

        It is computed on first use, when the constants and callees that are defined after the kernel exist
        too.
        """
        return repr(_described(self._dispatcher, {})).encode()

    def _name(self, signature: object, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, np.__version__)
        key = repr((_described(signature, {}), codegen.magic_tuple(), versions)).encode()
        function = self._dispatcher.py_func
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.strip('<>')}"
        return f"{name}-{hashlib.sha256(key).hexdigest()[:16]}.nbc"

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + content).digest()

    def _intact(self, name: str) -> bytes | None:
        """The content of the first file of this name that is neither stale nor damaged."""
        for folder in _sources(self._dispatcher.py_func):
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:_DIGEST] == self._digest(stored[_DIGEST:]):
                    return stored[_DIGEST:]
        return None

    def _write(self, name: str, content: bytes) -> None:
        if folder := _target(self._dispatcher.py_func):
            draft = (folder / name).with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
            try:
                draft.write_bytes(self._digest(content) + content)
                os.replace(draft, folder / name)
            finally:
                draft.unlink(missing_ok=True)

    def load(self, signature: object, context: Any) -> object:
        compiled = None
        with suppress(Exception):
            if content := self._intact(name := self._name(signature, context.codegen())):
                compiled, lacking = machine_code.restored(content, context)
                if lacking:
                    self._write(name, content + lacking)
        return compiled

    def save(self, signature: object, compiled: Any) -> None:
        with suppress(Exception):
            if content := machine_code.stored(compiled):
                self._write(self._name(signature, compiled.codegen), content)
