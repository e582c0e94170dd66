"""The disk cache of machine code."""

import importlib.metadata
import os
import subprocess
import sys
import tempfile

import llvmlite
import pytest

from safe_shield.native import cache, kernels, machine
from safe_shield.native.cache import cached

# Both processes have loaded before either asks, and the build lasts long enough for them to meet.
RACE = """
import runpy, sys, time
def build():
    print("built")
    time.sleep(0.2)
    return b"code" * 100_000
cached = runpy.run_path(sys.argv[1])["cached"]
print("ready", flush=True)
sys.stdin.read()
assert cached("key", build) == b"code" * 100_000
"""
COMPILE = """
import ctypes, pathlib, sys, types
# The packages are stood in for, which spares the time to import sympy and gymnasium.
for name, folder in [("safe_shield", 1), ("safe_shield.native", 0)]:
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [str(pathlib.Path(sys.argv[1]).parents[folder])]
from safe_shield.native.machine import assemble, link
print("ready", flush=True)
sys.stdin.read()
ir = "define double @square(double %x) { %y = fmul double %x, %x  ret double %y }"
print(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(link("key", "square", lambda: assemble(ir)))(3))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("SAFE_SHIELD_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def never():
    raise AssertionError("built again")


def together(*arguments):
    """Run two processes from the same instant, and return what they print."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", *arguments]
    with subprocess.Popen(command, **options) as one, subprocess.Popen(command, **options) as other:
        assert [process.stdout.readline() for process in (one, other)] == ["ready\n"] * 2
        one.stdin.close()
        other.stdin.close()
        printed = one.stdout.read().split() + other.stdout.read().split()
    assert (one.returncode, other.returncode) == (0, 0)
    return printed


@pytest.mark.skipif(sys.platform == "win32", reason="there both processes may build")
def test_two_processes_at_once_build_an_entry_once(folder):
    assert together(RACE, cache.__file__) == ["built"]
    assert [path.name for path in folder.iterdir()] == ["key"]


def test_two_processes_compile_at_once_and_a_third_mends_their_entry(folder):
    assert together(COMPILE, cache.__file__) == ["9.0", "9.0"]
    (entry,) = folder.iterdir()
    sound = entry.read_bytes()
    entry.write_bytes(sound[:-100])
    assert (
        subprocess.run([sys.executable, "-c", COMPILE, cache.__file__], input=b"", capture_output=True).stdout.split()[
            1
        ]
        == b"9.0"
    )
    assert entry.read_bytes() == sound


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:10],
        lambda b: b[:-1],
        lambda b: b[:-1] + b"X",
        lambda b: b + b"\0",
        lambda b: b[::-1],
    ],
)
def test_a_damaged_entry_is_built_again(folder, damage):
    cached("key", lambda: b"code")
    (folder / "key").write_bytes(damage((folder / "key").read_bytes()))
    assert cached("key", lambda: b"fresh") == b"fresh"
    assert cached("key", never) == b"fresh"


def test_an_entry_under_another_name_is_not_trusted(folder):
    cached("old", lambda: b"old code")
    (folder / "old").rename(folder / "new")
    assert cached("new", lambda: b"new code") == b"new code"


def test_an_upgrade_gets_its_own_entry(folder, monkeypatch):
    keys = [machine.fingerprint("source"), machine.fingerprint("changed source")]
    monkeypatch.setattr(llvmlite, "__version__", "999")
    keys.append(machine.fingerprint("source"))
    assert [cached(key, lambda k=k: bytes([k])) for k, key in enumerate(keys)] == [b"\0", b"\1", b"\2"]
    assert cached(keys[0], never) == b"\0"


def test_an_upgrade_of_the_solver_or_of_numba_asks_for_another_entry(tmp_path, monkeypatch):
    asked, source = [], tmp_path / "solver.py"
    monkeypatch.setattr(kernels, "link", lambda key, symbol, build: asked.append(key) or never())
    for text, version in [("old", "1"), ("old", "1"), ("new", "1"), ("new", "2")]:
        source.write_text(text)
        monkeypatch.setattr(importlib.metadata, "version", lambda package, version=version: version)
        with pytest.raises(AssertionError, match="built again"):
            kernels.Kernel("solver", [source]).entry("solve")
    assert asked[0] == asked[1] and len(set(asked)) == 3


def test_a_failed_build_leaves_nothing_behind(folder):
    with pytest.raises(AssertionError, match="built again"):
        cached("key", never)
    assert not list(folder.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="the spare folder is for POSIX")
def test_an_unwritable_home_falls_back_on_a_private_folder_and_then_on_none(folder, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for name in ("SAFE_SHIELD_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "file" / "home"))
    assert cached("key", lambda: b"code") == cached("key", never) == b"code"
    (tmp_path / "temporary" / f"safe-shield-{os.getuid()}").chmod(0o777)
    assert cached("key", lambda: b"not from a shared folder") == b"not from a shared folder"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "file"))
    assert cached("key", lambda: b"unkept") == b"unkept"


def test_a_first_use_says_that_it_compiles_even_into_a_pipe(folder):
    simulate = "from safe_shield.envs.simulator import KERNEL; KERNEL.entry('advance')"
    first, second = (
        subprocess.run([sys.executable, "-c", simulate], capture_output=True, text=True, check=True) for _ in range(2)
    )
    assert (first.stdout, second.stdout, second.stderr) == ("", "", "")
    assert "compiling the simulator" in first.stderr and "once" in first.stderr


def test_a_look_ahead_shield_waits_for_no_kernel(folder):
    pytest.importorskip("mujoco")
    step = "from safe_shield.envs import make; env = make('hopper'); env.reset(seed=0); env.step([1.0, 1.0, 1.0])"
    done = subprocess.run([sys.executable, "-c", step], capture_output=True, text=True, check=True)
    assert "compiling" not in done.stderr
