"""The one way in which kernels are compiled: on first use, without the GIL, and cached if possible.

Numba's own cache notices a change only in a kernel's file, though the machine code holds the callees and the
constants of other modules too, and it raises on a damaged file. So the files are kept here, one for each
kernel and signature. Each starts with a digest of its content and of all that was compiled into it.

The folders are Numba's: `NUMBA_CACHE_DIR` if it is set, `__pycache__` beside the source, and the user's cache
folder. Files go to the first that can be written to. They are loaded from it and from the read-only ones.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., object])
_FAST = {"reassoc", "contract", "nsz", "arcp"}
_DIGEST = hashlib.sha256().digest_size


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code names."""
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names(each)


def _described(value: Any, seen: list[object], names: tuple[str, ...] = ()) -> object:
    """Plain values that change whenever the code compiled from `value` would, and are the same in every run.

    Of a module, only the attributes among `names` count.
    """

    def each(*values: object) -> list[object]:
        return [_described(item, seen, names) for item in values]

    if value is None or value is ... or isinstance(value, int | float | complex | str | bytes | slice):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", ()), each(*value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, each(*value)))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, each(*value.co_consts)
    if isinstance(value, numba.types.Type):  # the name of a named tuple's type leaves out its fields
        return str(value), getattr(value, "fields", ()), each(*getattr(value, "types", ()))
    key = (value, names) if isinstance(value, ModuleType) else value
    if key in seen:
        return seen.index(key)
    seen.append(key)
    if isinstance(value, ModuleType):
        return value.__name__, [(name, each(vars(value)[name])) for name in names if name in vars(value)]
    if hasattr(value, "py_func"):
        return each(value.py_func, sorted(value.targetoptions.items()))
    home = sys.modules.get(getattr(value, "__module__", None) or "builtins")
    if home is None or home.__name__.partition(".")[0] in {"numpy", "numba", *sys.stdlib_module_names}:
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


def _folders(function: Any) -> tuple[Path | None, list[Path]]:
    """The folder for new compiled code of this function, if there is one, and the folders to load it from."""
    chosen, beside_source, users, *_ = import_module("numba.core.caching").CacheImpl._locator_classes
    target, read_only = None, []
    for locator in (chosen, beside_source, users) if numba.config.CACHE_DIR else (beside_source, users):
        folder = Path(locator(function, function.__code__.co_filename).get_cache_path())
        if _writable(folder, create=target is None):
            target = target or folder
        else:
            read_only.append(folder)
    return target, [target, *read_only] if target else read_only


def is_kept(function: Callable[..., object]) -> bool:
    """Whether the code compiled from this Python function can be stored for other processes."""
    with suppress(Exception):
        return _folders(function)[0] is not None
    return False


class _Files:
    """The cache files of one kernel. Any error, in a file or in Numba's internals, counts as a cache miss."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @cached_property
    def _numba(self) -> Any:
        """Turns compiled code into plain values and back. Its constructor would demand a writable folder."""
        return object.__new__(import_module("numba.core.caching").CompileResultCacheImpl)

    @cached_property
    def _stamp(self) -> bytes:
        """A description of all that is compiled into the kernel.

        It is computed on first use, when the constants and callees that are defined after the kernel exist
        too.
        """
        return repr(_described(self._dispatcher, [])).encode()

    def _name(self, signature: object, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, np.__version__)
        key = repr((_described(signature, []), codegen.magic_tuple(), versions)).encode()
        function = self._dispatcher.py_func
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.strip('<>')}"
        return f"{name}-{hashlib.sha256(key).hexdigest()[:16]}.nbc"

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + content).digest()

    def _intact(self, name: str) -> bytes | None:
        """The content of the first file of this name that is neither stale nor damaged."""
        for folder in _folders(self._dispatcher.py_func)[1]:
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:_DIGEST] == self._digest(stored[_DIGEST:]):
                    return stored[_DIGEST:]
        return None

    def load(self, signature: object, context: Any) -> object:
        with suppress(Exception):
            if content := self._intact(self._name(signature, context.codegen())):
                try:  # spares importing all of Numba's compiler, which takes half a second
                    import_module("numba.core.runtime").rtsys.initialize(context)
                except Exception:
                    context.refresh()
                return self._numba.rebuild(context, pickle.loads(content))
        return None

    def save(self, signature: object, compiled: Any) -> None:
        with suppress(Exception):
            if (folder := _folders(self._dispatcher.py_func)[0]) and self._numba.check_cachable(compiled):
                content = import_module("numba.core.serialize").dumps(self._numba.reduce(compiled))
                path = folder / self._name(signature, compiled.codegen)
                draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
                try:
                    draft.write_bytes(self._digest(content) + content)
                    os.replace(draft, path)
                finally:
                    draft.unlink(missing_ok=True)


def _compile(function: _Function, *, counted: bool = True, **options: object) -> _Function:
    if hasattr(getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None), "_nrt"):
        options["_nrt"] = counted  # a private option, which only saves time
    dispatcher = numba.njit(**{"no_cfunc_wrapper": True, **options}, nogil=True, error_model="numpy")(
        function
    )
    files = _Files(dispatcher)
    with suppress(AttributeError):  # each dispatcher starts with a cache of its own that keeps nothing
        dispatcher._cache.load_overload, dispatcher._cache.save_overload = files.load, files.save
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile in strict IEEE arithmetic, which code that proves a bound needs."""
    return _compile(function, fastmath=False)


def fast_kernel(function: _Function) -> _Function:
    """Compile so that sums may be reordered and fused. Use it only for code whose output is checked later."""
    return _compile(function, fastmath=_FAST)


def subroutine(function: _Function) -> _Function:
    """A `kernel` that only kernels call, which is quicker to compile."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True)


def leaf(function: _Function) -> _Function:
    """A `subroutine` that allocates no array. It skips reference counting, so views of arrays are free."""
    return _compile(function, counted=False, fastmath=False, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """A `leaf` that is inlined into its one caller, so that it and its callees are not optimised twice."""
    return _compile(function, counted=False, fastmath=False, no_cpython_wrapper=True, inline="always")


def leaf_kernel(function: _Function) -> _Function:
    """A `kernel` that allocates no array and skips reference counting, like a `leaf`."""
    return _compile(function, counted=False, fastmath=False)


def fast_subroutine(function: _Function) -> _Function:
    """A `fast_kernel` that only kernels call."""
    return _compile(function, fastmath=_FAST, no_cpython_wrapper=True)


_REAL = numba.float64
_CALLBACKS = {  # by their number of arguments
    2: numba.types.UniTuple(_REAL, 3)(_REAL, _REAL),
    3: numba.types.UniTuple(_REAL, 2)(_REAL, _REAL, numba.int64),
}
_callbacks: dict[object, Any] = {}  # keeps their machine code alive


def address_of(function: Callable[..., tuple[float, ...]]) -> int:
    """Compiles the function as a `kernel` to call by address, so that one kernel serves any such function."""
    if function not in _callbacks:
        dispatcher: Any = _compile(function, fastmath=False, no_cfunc_wrapper=False)
        dispatcher.compile(signature := _CALLBACKS[function.__code__.co_argcount])
        _callbacks.setdefault(function, numba.types.CompileResultWAP(dispatcher.overloads[signature.args]))
    return int(_callbacks[function].__wrapper_address__())


def _calling(callback: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(context.get_value_type(signature.return_type), [a.type for a in arguments[1:]])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return callback.return_type(numba.int64, *callback.args), emit


def _call_address(typing: Any, address: Any, lo: Any, hi: Any) -> Any:
    return _calling(_CALLBACKS[2])


def _call_derivative(typing: Any, address: Any, lo: Any, hi: Any, order: Any) -> Any:
    return _calling(_CALLBACKS[3])


call_address = cast(Callable[[int, float, float], tuple[float, float, float]], intrinsic(_call_address))
"""In a kernel: call the function of two floats that has this address."""
call_derivative = cast(Callable[[int, float, float, int], tuple[float, float]], intrinsic(_call_derivative))
"""The same, for a function of two floats and a whole number."""
