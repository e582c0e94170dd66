"""Compile a kernel into self-contained object code, on several cores. `launch` runs this in a process of its own."""

import concurrent.futures
import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import llvmlite.binding as llvm

from safe_shield.native.jit import PARTS
from safe_shield.native.machine import joined, keep_only, optimise, packed, target_machine, usable_cores
from safe_shield.native.translate import symbol_of, translate

Function = Callable[..., Any]
MOST_WORKERS = 6  # Each takes about 150 MB, and more would gain little.


def _reached(functions: Iterable[Function], only_inlined: bool = False) -> list[Function]:
    """Return `functions` and the parts that they call, directly or not."""
    found = list(functions)
    for function in found:
        named = inspect.getclosurevars(function)
        for each in (*named.globals.values(), *named.nonlocals.values()):
            part = PARTS.get(each) if callable(each) else None
            if part and each not in found and (part.inline or not only_inlined):
                found.append(each)
    return found


@functools.cache
def _functions(module: str, templates: tuple[str, ...]) -> list[Function]:
    source = importlib.import_module(module)
    return _reached([getattr(source, name) for name in templates] or source.ENTRIES)


def _translate(task: tuple[str, tuple[str, ...], int]) -> bytes:
    """Translate a function that is given by its number, since not all can be pickled."""
    module, templates, number = task
    return translate(_functions(module, templates)[number])


def _assemble(task: tuple[list[bytes], list[str], set[str], str]) -> bytes:
    """Return the object code that defines the `own` symbols. All the kernel's `symbols` get the `prefix`."""
    codes, own, symbols, prefix = task
    module = joined(map(llvm.parse_bitcode, codes))
    keep_only(module, {name: name for name in own})
    optimise(module)
    for function in module.functions:
        if function.name in symbols:
            function.name = prefix + function.name
    return target_machine().emit_object(module)


@contextlib.contextmanager
def _workers() -> Iterator[Callable[..., Iterator[bytes]]]:
    """Yield a `map` that uses several cores, or the plain one if there is one core or no pool can be started."""
    cores = usable_cores()
    pool = None
    with contextlib.suppress(OSError, NotImplementedError):
        pool = concurrent.futures.ProcessPoolExecutor(min(cores, MOST_WORKERS)) if cores > 1 else None
    with pool or contextlib.nullcontext():
        yield pool.map if pool else map


def build(module: str, prefix: str, *templates: str) -> bytes:
    """Return object code that exports each of the module's `ENTRIES`, under its name after `prefix`.

    With the names of `templates`, return the bitcode of those functions and all that they call, for `specialise`.
    """
    functions = _functions(module, templates)
    with _workers() as spread:
        tasks = [(module, templates, number) for number in range(len(functions))]
        codes = dict(zip(functions, spread(_translate, tasks), strict=True))
        if templates:
            return joined(map(llvm.parse_bitcode, codes.values())).as_bitcode()
        files: dict[str, list[Function]] = {}
        for function in functions:
            if not (function in PARTS and PARTS[function].inline):
                files.setdefault(function.__module__, []).append(function)
        symbols = set(map(symbol_of, functions))
        units = [
            ([codes[each] for each in _reached(own, only_inlined=True)], [*map(symbol_of, own)], symbols, prefix)
            for own in files.values()
        ]
        units.sort(key=lambda unit: -sum(map(len, unit[0])))  # The longest first, so that the cores end together.
        return packed(list(spread(_assemble, units)))
