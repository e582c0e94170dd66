"""Load the entry points of the numba kernels, which are compiled once for all models."""

import ctypes
import functools
import importlib
import importlib.metadata
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from safe_shield.errors import ShieldError
from safe_shield.native.builtin import builtin
from safe_shield.native.cache import cached
from safe_shield.native.machine import fingerprint, link
from safe_shield.native.specialise import specialise, write_copies
from safe_shield.native.structs import BY_ADDRESS, Struct


class Kernel:
    """The entry points of `module`. `sources` are all the files whose code or records it uses.

    `title` is what a user who waits for the compiler is told that it is.
    """

    def __init__(self, module: str, sources: list[Path], title: str = "the solver") -> None:
        self._module, self._title = module, title
        self._sources = sorted([*sources, *Path(__file__).parent.rglob("*.py")])
        self._texts = self._read()  # Now, so that the code matches the records that this process has imported.

    def entry(self, name: str, arguments: int = 1, release_gil: bool = False) -> Callable[..., int]:
        """Return the entry point `name`, which takes the addresses of `Struct` records and returns a code.

        With `SAFE_SHIELD_INTERPRET=1` it runs as plain Python, where numpy checks every index.
        """
        return self._interpreted(name) or (_without_gil if release_gil else builtin)(self._address(name), arguments)

    def vectorised(self, loop: str, body: str, work: Struct, request: Struct) -> Callable[[int], object]:
        """Return `loop` as a function of a request's address, which may also take no row at all. See `specialise`."""
        if self._interpreted(loop):
            return _do_nothing
        texts = write_copies(loop, body, work, request)
        key = fingerprint(self._key, *texts)

        def build() -> bytes:
            _announce("a faster path for large batches", "for this model")
            return specialise(cached(f"{self._key}-{loop}", lambda: self._build(loop, body)), texts, f"v{key}")

        address = link(key, f"v{key}", build)
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address) if address else _do_nothing

    def _interpreted(self, name: str) -> Callable[..., int] | None:
        if os.environ.get("SAFE_SHIELD_INTERPRET") != "1":
            return None
        os.environ["NUMBA_DISABLE_JIT"] = "1"
        function = getattr(importlib.import_module(self._module), name)
        return lambda *addresses: function(*[BY_ADDRESS[address] for address in addresses])

    def _address(self, name: str) -> int:
        return link(self._key, f"k{self._key}_{name}", self._build)

    @functools.cached_property
    def _key(self) -> str:
        return fingerprint(self._module, importlib.metadata.version("numba"), *self._texts)

    def _read(self) -> list[str]:
        return [path.read_text(encoding="utf-8") if path.exists() else "" for path in self._sources]

    def _build(self, *templates: str) -> bytes:
        if not templates:
            _announce(self._title, "for this machine")
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        # The build optimises the code itself, so numba's passes over each function would be wasted.
        environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # It colours errors that it then discards.
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "kernel.o")
            command = [sys.executable, "-P", str(Path(__file__).with_name("launch.py")), self._module, f"k{self._key}_"]
            run = subprocess.run([*command, output, *templates], env=environment, capture_output=True, text=True)
            if self._read() != self._texts:
                raise ShieldError("safe-shield was changed on disk while this process ran. Start it again.")
            if run.returncode:
                raise ShieldError(f"numba could not compile {self._module}:\n{run.stderr}")
            return output.read_bytes()


def _do_nothing(address: int) -> None:
    return None


def _announce(what: str, once: str) -> None:
    if sys.stderr is not None:
        print(f"safe-shield: compiling {what}. This happens once {once}.", file=sys.stderr)


def _without_gil(address: int, count: int) -> Callable[..., int]:
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * count)(address)
