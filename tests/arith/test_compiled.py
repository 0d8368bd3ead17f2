import importlib
import io
import os
import pickle
import pkgutil
import subprocess
import sys
from collections import namedtuple

import pytest
from numba.core import event
from numba.core.cpu import CPUContext

import boundfit
from boundfit.arith import cache, machine_code

SOURCES = {
    "constants": "SCALE = 2\nUNUSED = 0\nOFFSET = 0",
    "callee": """
from boundfit.arith.compiled import subroutine
import constants
@subroutine
def value(x):
    return x + 1 + constants.OFFSET
def unused():
    return 0
""",
    "caller": """
from boundfit.arith.compiled import kernel
import numpy
from callee import value
from constants import SCALE
@kernel
def scaled(x):
    return SCALE * value(x) * LATER
@kernel
def first(pair):
    return pair.a
@kernel
def filled(size):
    values = numpy.zeros(3)
    values[:] = numpy.ones(size)
    return values
LATER = 1
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    yield tmp_path
    forget()


def forget():
    for name in SOURCES:
        sys.modules.pop(name, None)


def run():
    """The answer of newly imported modules, and whether it came from the cache."""
    forget()
    scaled = importlib.import_module("caller").scaled
    return scaled(2), bool(scaled.stats.cache_hits)


def edit(folder, name, old, new):
    (folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))


def start(folder, code="import caller; print(caller.scaled(2))", **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.Popen(command, cwd=folder, env=inherited | environment, stdout=subprocess.PIPE)


def answer(process):
    return int(process.communicate()[0])


def test_two_processes_may_compile_at_once_and_a_third_loads_their_work(folder):
    assert [answer(process) for process in [start(folder), start(folder)]] == [6, 6]
    assert run() == (6, True)


def test_with_nowhere_to_keep_compiled_code(folder):
    """A file in place of each cache folder stops writing even for the superuser."""
    blocked = folder / "__pycache__"
    blocked.touch()
    assert answer(start(folder, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))) == 6
    assert not list(folder.rglob("*.nbc"))


@pytest.fixture
def lock(folder, monkeypatch):
    """Makes folders read-only. Permissions do not stop the superuser, so the calls that write refuse."""
    locked = []

    def guard(module, name, writes):
        call = getattr(module, name)

        def guarded(path, *arguments, **options):
            if str(path).startswith(tuple(locked)) and writes(*arguments[:1]):
                raise PermissionError(path)
            return call(path, *arguments, **options)

        monkeypatch.setattr(module, name, guarded)

    guard(io, "open", lambda mode="r": "w" in mode)
    guard(os, "open", lambda flags: flags & (os.O_WRONLY | os.O_RDWR))
    guard(os, "mkdir", lambda *_: True)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(folder / "home"))
    return lambda path: locked.append(str(path))


@pytest.mark.parametrize("chosen", [False, True])
def test_a_full_cache_is_loaded_though_nothing_can_be_written(folder, lock, monkeypatch, chosen):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(folder / "chosen") if chosen else "")
    run()
    lock(folder)
    with event.install_recorder("numba:compile") as compilations:  # what would start a second process
        assert run() == (6, True)
    assert not compilations.buffer


@pytest.mark.parametrize("place", ["home", "chosen"])
def test_what_a_read_only_cache_lacks_goes_to_a_writable_folder(folder, lock, monkeypatch, place):
    run()
    lock(folder / "__pycache__")
    monkeypatch.setattr("numba.config.CACHE_DIR", str(folder / place) if place == "chosen" else "")
    assert run() == (6, True)
    edit(folder, "caller", "LATER = 1", "LATER = 5")
    assert [run(), run()] == [(30, False), (30, True)]
    assert len(list((folder / place).rglob("*.nbc"))) == 1  # the callee is still the read-only one


def test_an_empty_chosen_folder_hides_a_writable_cache(folder, monkeypatch):
    """The benchmark of a first run relies on this."""
    run()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(folder / "chosen"))
    assert run() == (6, False)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (("constants", "SCALE = 2", "SCALE = 3"), (9, False)),
        (("constants", "OFFSET = 0", "OFFSET = 4"), (14, False)),
        (("callee", "x + 1", "x + 2"), (8, False)),
        (("caller", "LATER = 1", "LATER = 5"), (30, False)),
        (("constants", "UNUSED = 0", "UNUSED = 1"), (6, True)),
        (("callee", "return 0", "return 1"), (6, True)),
        (("caller", "@kernel", "# a comment\n@kernel"), (6, True)),
    ],
)
def test_only_what_a_kernel_was_compiled_from_renews_it(folder, change, expected):
    assert run() == (6, False)
    edit(folder, *change)
    assert run() == expected
    assert len(list(folder.rglob("*.nbc"))) == 2


def test_the_order_of_a_named_tuples_fields_counts(folder):
    for fields, expected in (("a b", 1), ("b a", 2)):
        forget()
        assert importlib.import_module("caller").first(namedtuple("Pair", fields)(1, 2)) == expected


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[: len(data) // 2], lambda data: data[:500] + bytes(99) + data[599:]],
)
def test_a_damaged_file_is_a_miss_and_is_replaced(folder, damage):
    run()
    for path in folder.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(6, False), (6, True)]


def test_a_file_that_can_be_neither_read_nor_replaced_is_a_miss(folder):
    run()
    for path in list(folder.rglob("*.nbc")):
        path.unlink()
        path.mkdir()
    assert run() == (6, False)
    assert not list(folder.rglob("*.tmp"))


@pytest.mark.parametrize(
    ("name", "cached"), [("caching.CompileResultCacheImpl", False), ("runtime._nrt_python.c_helpers", True)]
)
def test_a_changed_private_part_of_numba_costs_only_time(folder, monkeypatch, name, cached):
    run()
    machine_code._provide_allocator.cache_clear()
    monkeypatch.delattr(f"numba.core.{name}")
    assert run() == (6, cached)


LOADS = """
import sys, caller
assert caller.filled(3).tolist() == [1, 1, 1] and caller.filled.stats.cache_hits
try:
    caller.filled(2)
except ValueError:
    print(int("numba.np.arrayobj" in sys.modules))
"""


def test_a_loaded_kernel_allocates_and_raises_without_numbas_compiler(folder):
    importlib.import_module("caller").filled(3)
    assert answer(start(folder, LOADS)) == 0


@pytest.mark.parametrize("listing", [b"", pickle.dumps(([], ["a_symbol_that_no_process_has"]))])
def test_a_kernel_is_loaded_in_full_unless_it_is_known_to_have_its_symbols(folder, monkeypatch, listing):
    with monkeypatch.context() as patch:
        patch.setattr(machine_code, "_listing", lambda _: listing)
        run()
    with monkeypatch.context() as patch:
        loads, refresh = [], CPUContext.refresh
        patch.setattr(CPUContext, "refresh", lambda context: loads.append(refresh(context)))
        assert [run(), run()] == [(6, True), (6, True)]
    assert len(loads) == (2 if listing else 1)  # a file that lacks the list is given it


def test_every_kernel_has_a_stamp_without_an_address():
    """A kernel whose stamp fails, or differs between runs, would silently be compiled every time."""
    names = [each.name for each in pkgutil.walk_packages(boundfit.__path__, "boundfit.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    kernels = {each for module in modules for each in vars(module).values() if hasattr(each, "py_func")}
    assert len(kernels) > 20
    assert not [each for each in kernels if b" at 0x" in cache.Files(each)._stamp]
