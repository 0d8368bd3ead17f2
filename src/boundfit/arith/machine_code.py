"""Turns a compiled kernel into bytes and back, and loads no more than running it takes.

The bytes are Numba's own pickle, followed by a pickle of the symbols that the machine code defines and needs.
With those lists, loading leaves out three of Numba's steps, each of which takes longer than the rest:

- parsing the kernel's LLVM bitcode, which only serves to compile it into another kernel;
- importing the parts of Numba's compiler that it was compiled with;
- compiling Numba's reference counting, of which the machine code has its own copy.

All of this rests on private parts of Numba. Where they differ, its ordinary steps are taken.
"""

import io
import pickle
import sys
from functools import cache
from importlib import import_module
from typing import Any

from llvmlite import binding

_Symbols = tuple[list[str], list[str]]  # those that are defined, and those that are needed from elsewhere


def _numba() -> Any:
    """Turns compiled code into plain values and back. Its constructor would demand a writable folder."""
    return object.__new__(import_module("numba.core.caching").CompileResultCacheImpl)


def _symbols(module: Any) -> _Symbols:
    defined, needed = list[str](), list[str]()
    for each in (*module.functions, *module.global_variables):
        if not (name := each.name).startswith("llvm."):  # those stand for instructions
            (needed if each.is_declaration else defined).append(name)
    return defined, needed


def _listing(compiled: Any) -> bytes:
    return pickle.dumps(_symbols(compiled.library._get_module_for_linking()))


def stored(compiled: Any) -> bytes | None:
    """The bytes of a result of Numba's compiler. None if it would not work in another process."""
    if not _numba().check_cachable(compiled):
        return None
    return bytes(import_module("numba.core.serialize").dumps(_numba().reduce(compiled))) + _listing(compiled)


def restored(content: bytes, context: Any) -> tuple[Any, bytes]:
    """The inverse of `stored`. If the content lacks its list of symbols, also the bytes to append to it."""
    values = _Reader(stream := io.BytesIO(content)).load()
    listing = stream.read()
    if listing and (compiled := _quickly(values, pickle.loads(listing), context)) is not None:
        return compiled, b""
    context.refresh()  # imports all of Numba's compiler, and so provides every symbol
    compiled = _numba().rebuild(context, values)
    return compiled, b"" if listing else _listing(compiled)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return _environment if (module, name) == ("numba.core.environment", "_rebuild_env") else found


def _environment(module: str, constants: list[object], name: str) -> Any:
    """Numba's record of one compiled function's Python objects, without importing that function's module.

    The module's globals are left out, since only code that calls back into Python reads them.
    """
    environments = import_module("numba.core.environment")
    if module not in sys.modules and environments.lookup_environment(name) is None:
        made = environments.Environment({"__name__": module})
        made.consts[:], made.env_name = constants, name
        environments.Environment._memo[name] = made
    return environments._rebuild_env(module, constants, name)


@cache
def _provide_allocator() -> None:
    """Tell LLVM where the C functions are with which kernels allocate arrays."""
    for name, address in import_module("numba.core.runtime._nrt_python").c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


@cache
def _no_bitcode() -> bytes:
    return bytes(binding.parse_assembly("").as_bitcode())


def _quickly(values: Any, symbols: _Symbols, context: Any) -> Any:
    """The loaded kernel, whose bitcode is parsed on first need. None if it must be loaded in full."""
    try:
        (name, kind, (code, bitcode)), *rest = values
        _provide_allocator()
        codegen, (defined, needed) = context.codegen(), symbols
        known, lazy = (
            codegen._engine._defined_symbols,
            hasattr(codegen._library_class, "_get_module_for_linking"),
        )
    except (AttributeError, ImportError, TypeError, ValueError):
        return None
    if not (lazy and all(map(binding.address_of_symbol, needed))):
        return None
    known.update(defined)
    compiled = _numba().rebuild(context, ((name, kind, (code, _no_bitcode())), *rest))
    compiled.library._get_module_for_linking = cache(lambda: binding.parse_bitcode(bitcode))
    return compiled
