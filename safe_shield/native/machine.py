"""Turn LLVM IR into object code for this processor, and link object code into this process."""

import contextlib
import functools
import hashlib
import marshal
import os
import threading
from collections.abc import Callable, Iterable, Iterator

import llvmlite
import llvmlite.binding as llvm

from safe_shield.native.cache import cached

_LOCK = threading.RLock()  # LLVM is not thread-safe.
_linked: set[str] = set()
SOURCES: dict[object, tuple[str, str]] = {}
"""The name and the IR of each function of a model, by its address, so that `specialise` can compile it in."""


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine() -> llvm.TargetMachine:
    """Return a code generator for this processor."""
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _lanes() -> int:
    """Return how many float64 one of this processor's vector registers holds."""
    features = _host()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@functools.cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


def fingerprint(*parts: str) -> str:
    """Return a name that changes with `parts`, the processor and the version of LLVM."""
    return hashlib.sha256(repr((parts, _host(), llvmlite.__version__, marshal.version)).encode()).hexdigest()[:32]


def parse(ir: str) -> llvm.ModuleRef:
    """Return a module for this processor."""
    machine = target_machine()
    module = llvm.parse_assembly(ir)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return module


def keep_only(module: llvm.ModuleRef, exports: dict[str, str]) -> None:
    """Rename the symbols in `exports`, and make the rest private, so that LLVM may inline or drop them."""
    for symbol in [*module.functions, *module.global_variables]:
        if symbol.name in exports:
            symbol.name, symbol.linkage = exports[symbol.name], "external"
        elif not symbol.is_declaration:
            symbol.linkage = "internal"


def joined(modules: Iterable[llvm.ModuleRef]) -> llvm.ModuleRef:
    """Return one module with all that `modules` define."""
    whole, *others = modules
    for other in others:
        whole.link_in(other)
    return whole


def simplify(module: llvm.ModuleRef) -> None:
    """Inline what must be, put variables in registers, and drop what is unused. This is far quicker than `optimise`."""
    manager = llvm.create_new_module_pass_manager()
    manager.add_always_inliner_pass()
    for _ in range(2):  # A loop's counter is reached through a variable that is itself on the stack.
        manager.add_sroa_pass()
        manager.add_instruction_combine_pass()
        manager.add_simplify_cfg_pass()
    manager.add_global_dead_code_eliminate_pass()
    manager.run(module, llvm.create_pass_builder(target_machine(), llvm.create_pipeline_tuning_options(speed_level=1)))


def optimise(module: llvm.ModuleRef, *, unroll: bool = False, vectorise: bool = False) -> None:
    """Optimise for loops of a few iterations. Unrolling them pays only where their lengths are constants."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=3 if unroll else 2)
    tuning.loop_unrolling, tuning.loop_vectorization, tuning.loop_interleaving = unroll, vectorise, False
    passes = llvm.create_pass_builder(target_machine(), tuning)
    # By itself, LLVM unrolls only short bodies, and thinks too little of vectorising a body with many branches.
    with _option("unroll-threshold-aggressive", 5000, default=300), _option("force-vector-width", _lanes(), default=0):
        passes.getModulePassManager().run(module, passes)


@contextlib.contextmanager
def _option(name: str, value: int, default: int) -> Iterator[None]:
    """Set one of LLVM's options for a while. They belong to the whole process, in which the user may run numba too."""
    llvm.set_option("", f"-{name}={value}")
    try:
        yield
    finally:
        llvm.set_option("", f"-{name}={default}")


def packed(objects: list[bytes]) -> bytes:
    """Return pieces of object code, which may call each other, as the one entry of the cache that `link` reads."""
    return marshal.dumps(objects)


def assemble(ir: str) -> bytes:
    """Return the object code of a module of IR."""
    return packed([target_machine().emit_object(parse(ir))])


def link(key: str, symbol: str, build: Callable[[], bytes]) -> int:
    """Return the address of `symbol` in the object code `key`, which `build` makes if the disk cache lacks it."""
    with _LOCK:
        if key not in _linked:
            for piece in marshal.loads(cached(key, build)):
                _engine().add_object_file(llvm.ObjectFileRef.from_data(piece))
            _engine().finalize_object()
            _linked.add(key)
        return _engine().get_global_value_address(symbol)
