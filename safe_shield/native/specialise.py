"""Compile a kernel's loop over rows again for one model, so that it takes many rows at once.

Each row gets a workspace of its own whose contents LLVM knows, and the model's formulas are compiled in. So the sizes
are constants, the loops over them unroll, and the scratch lives in registers. LLVM then turns the branches into
selections, and gives each number a vector register with a lane for each row. The arithmetic is the kernel's own, and
so is every bit of the result. All that is written here is the copying of records.
"""

from typing import Any

import llvmlite.binding as llvm
import numpy as np

from safe_shield.native import machine
from safe_shield.native.structs import Struct, layout

_ROUNDS = 5  # Each may learn the length of a loop from one that the round before unrolled.


class _Copier:
    """Writes a function of a request's address that copies records to the stack, and calls a template with them."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._globals: list[str] = []
        self.formulas: dict[str, str] = {}

    def copy(self, record: Struct, source: str = "", **given: str) -> str:
        """Return a pointer to a copy of `record` as it is now; or of one at `source` with the same flags and widths."""
        fields = layout(type(record))
        target = self._value(f"alloca [{2 * len(fields)} x i64]")
        for name, (word, kind, dimensions) in fields.items():
            value, held = getattr(record, name), "ptr" if dimensions else "double" if kind is float else "i64"
            if name in given:
                content = given[name]
            elif source and kind is not bool:
                content = f"{held} " + self._value(f"load {held}, ptr {self._word(source, word)}")
            else:
                content = self._constant(float(value) if kind is float else value)
            self._lines.append(f"store {content}, ptr {self._word(target, word)}")
            if dimensions == 2:
                self._lines.append(f"store i64 {value.shape[1]}, ptr {self._word(target, word + 1)}")
        return f"ptr {target}"

    def address(self, function: str) -> str:
        """Return the address of a function that another text defines."""
        self._globals.append(f"declare void @{function}()")
        return f"i64 ptrtoint (ptr @{function} to i64)"

    def function(self, name: str, template: str, *records: str) -> str:
        """Return the whole text."""
        head = [f"declare i64 @{template}({', '.join(['ptr'] * len(records))})"]
        head += [*dict.fromkeys(self._globals), f"define void @{name}(ptr %request) {{"]
        return "\n".join([*head, *self._lines, f"call i64 @{template}({', '.join(records)})", "ret void\n}"])

    def _constant(self, value: Any) -> str:
        if isinstance(value, Struct):
            return self.copy(value)
        if isinstance(value, np.ndarray):
            kind, source = f"[{value.nbytes} x i8]", f"@constant{len(self._globals)}"
            content = 'c"\\' + value.tobytes().hex("\\") + '"' if any(value.tobytes()) else "zeroinitializer"
            self._globals.append(f"{source} = private constant {kind} {content}, align 8")
            target = self._value(f"alloca {kind}, align 8")
            self._lines.append(f"call void @llvm.memcpy(ptr {target}, ptr {source}, i64 {value.nbytes}, i1 false)")
            return f"ptr {target}"
        if isinstance(value, float):
            return f"double 0x{np.float64(value).view(np.uint64):016X}"
        if value in machine.SOURCES:
            name, self.formulas[name] = machine.SOURCES[value]
            return self.address(name)
        return f"i64 {int(value)}"

    def _word(self, record: str, word: int) -> str:
        return self._value(f"getelementptr i64, ptr {record}, i64 {word}")

    def _value(self, instruction: str) -> str:
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return f"%v{len(self._lines) - 1}"


def write_copies(loop: str, body: str, work: Struct, request: Struct) -> list[str]:
    """Return the code that joins two templates and the model's formulas.

    `loop(request)` is to call the function at `request.each_row` for each row. That becomes `body(work, request)`,
    with a new copy of `work` each time.
    """
    outer, inner = _Copier(), _Copier()
    return [
        outer.function("entry", loop, outer.copy(request, "%request", each_row=outer.address("row"))),
        inner.function("row", body, inner.copy(work), "ptr %request"),
        *inner.formulas.values(),
    ]


def specialise(templates: bytes, texts: list[str], symbol: str) -> bytes:
    """Return object code that exports the loop as `symbol`, from the templates' bitcode and `write_copies`' texts.

    If the scratch does not fit in registers, the loop would gain nothing. Then there is no code, and no `symbol`.
    """
    module = machine.joined([*map(machine.parse, texts), llvm.parse_bitcode(templates)])
    machine.keep_only(module, {"entry": symbol})
    for function in module.functions:
        if not function.is_declaration:
            function.add_function_attribute("alwaysinline")
    machine.simplify(module)
    for _ in range(_ROUNDS):
        machine.optimise(module, unroll=True)
        if " alloca " not in (text := str(module)):
            if "@pow(" not in text:  # C's pow has no vector form.
                machine.optimise(module, unroll=True, vectorise=True)
            return machine.packed([machine.target_machine().emit_object(module)])
    return machine.packed([])
