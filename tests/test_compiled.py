import os
import subprocess
import sys

CALLEE = """
from boundfit.compiled import kernel
value = kernel(lambda: {})
"""
CALLER = """
from boundfit.compiled import kernel
from callee import value
twice = kernel(lambda: 2 * value())
"""


def start(folder, **environment):
    command = [sys.executable, "-B", "-c", "import caller; print(caller.twice())"]
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.Popen(command, cwd=folder, env=inherited | environment, stdout=subprocess.PIPE)


def answer(process):
    return int(process.communicate()[0])


def write(folder, value):
    (folder / "callee.py").write_text(CALLEE.format(value))
    (folder / "caller.py").write_text(CALLER)


def test_two_processes_may_compile_at_once_and_a_changed_callee_is_noticed(tmp_path):
    write(tmp_path, 1)
    assert [answer(process) for process in [start(tmp_path), start(tmp_path)]] == [2, 2]
    assert list(tmp_path.rglob("*.nbc"))
    assert answer(start(tmp_path)) == 2
    write(tmp_path, 5)
    assert answer(start(tmp_path)) == 10


def test_with_nowhere_to_keep_compiled_code(tmp_path):
    """A file in place of each cache folder stops writing even for the superuser."""
    write(tmp_path, 3)
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    assert answer(start(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))) == 6
    assert not list(tmp_path.rglob("*.nbc"))
