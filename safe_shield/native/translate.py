"""Turn one function of a kernel into LLVM's code, with numba. Only the processes of `build` import this."""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import compiler, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler_machinery import PassManager

from safe_shield.native.jit import PARTS, signature_of
from safe_shield.native.machine import joined, keep_only, optimise, simplify


class _Collector(JITCodeLibrary):
    """Keeps a function's code, where numba would link, optimise and assemble it with all that it calls."""

    texts: tuple[str, ...] = ()

    def add_ir_module(self, ir_module: object) -> None:
        self.texts += (str(ir_module),)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def family(self) -> set["_Collector"]:
        """Return itself and the functions of numba's own that it needs, such as `max`."""
        return {self}.union(*(each.family() for each in self._linking_libraries))


class _Pipeline(compiler.CompilerBase):
    """numba's pipeline without the passes for arrays, generators and other things that no kernel uses."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,  # It finds the constants in `x ** 2` and `pair[0]`.
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "pipeline_class": _Pipeline}  # And no fast-math.


def _remember_signatures() -> None:
    """Have numba work out the type of `a + b` and the like once for each pair of types, rather than at each use."""
    resolve, known = types.Function.get_call_type, {}

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = id(function), tuple(arguments), tuple(dict(keywords).items())
        if key not in known:
            known[key] = function, resolve(function, context, arguments, keywords)  # Kept, so that its id is too.
        return known[key][1]

    types.Function.get_call_type = remembered


@functools.cache
def _prepare() -> None:
    JITCPUCodegen._library_class = _Collector
    JITCPUCodegen.set_env = lambda *_: None  # Nothing is run in this process, so nothing needs its environment.
    _remember_signatures()


def symbol_of(function: Callable[..., Any]) -> str:
    """Return the name of a part or of an entry point in compiled code."""
    return PARTS[function].symbol if function in PARTS else function.__name__


def translate(function: Callable[..., Any]) -> bytes:
    """Return bitcode that defines `function` alone. An entry point is called as a C function is."""
    _prepare()
    if part := PARTS.get(function):
        options = _OPTIONS | {"forceinline": part.inline, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        result = numba.njit(part.signature, **options)(function).overloads[part.signature.args]
        library, name = result.library, result.fndesc.mangled_name
    else:
        entry = numba.cfunc(signature_of(function), **_OPTIONS)(function)
        library, name = entry._library, entry.native_name
    # numba would keep an entry point apart from its C wrapper.
    texts = [text.replace("noinline", "alwaysinline") for each in library.family() for text in each.texts]
    module = joined(map(llvm.parse_assembly, texts))
    keep_only(module, {name: symbol_of(function)})
    simplify(module)
    if _runtime_needs(module):
        optimise(module)  # It may yet prove that the exception never comes.
    if needs := _runtime_needs(module):
        raise RuntimeError(f"{function.__name__} can raise or allocate, which needs numba's runtime: {needs}")
    return module.as_bitcode()


def _runtime_needs(module: llvm.ModuleRef) -> list[str]:
    names = [symbol.name for symbol in [*module.functions, *module.global_variables]]
    return [name for name in names if name.lstrip("_").startswith(("numba", "NRT", "Py", ".const.pickle"))]
