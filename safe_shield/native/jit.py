"""The dialect of the kernels: numba functions over `Struct` records, with no allocation and no exceptions.

A function's types are those of its annotations. So each is compiled once, without waiting for those that it calls.
"""

import ctypes
import operator
import threading
import typing
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from safe_shield.native.structs import Field, field_of, layout

Function = TypeVar("Function", bound=Callable[..., Any])
_WORD = ir.IntType(64)
_COUNTING = threading.Lock()


class Part(NamedTuple):
    """One function of a kernel, and the name by which compiled code calls it."""

    symbol: str
    signature: Any
    inline: bool


PARTS: dict[Callable[..., Any], Part] = {}


def kernel(function: Function) -> Function:
    """Compile `function` as a part of a kernel."""
    return _declare(function, inline=False)


def inlined(function: Function) -> Function:
    """Compile `function` into each of its callers: for short functions on the hot path."""
    return _declare(function, inline=True)


def signature_of(function: Callable[..., Any]) -> Any:
    """Return numba's signature for a function's annotations."""
    *arguments, result = map(_annotated_type, typing.get_type_hints(function, include_extras=True).values())
    return result(*arguments)


def _annotated_type(hint: Any) -> types.Type:
    if typing.get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_annotated_type(each) for each in typing.get_args(hint)])
    return types.void if hint is type(None) else _numba_type(field_of(hint))


def _declare(function: Function, inline: bool) -> Function:
    """Teach numba to call `function` by its symbol, which the build defines. It stays a plain Python function."""
    symbol, signature = f"{function.__name__}.{len(PARTS)}", signature_of(function)
    PARTS[function] = Part(symbol, signature, inline)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            fits = self.context.resolve_overload(function, [signature], arguments, keywords, unsafe_casting=False)
            return signature if fits else None

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, *signature.args)
    def call_symbol(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        convention, result = context.call_conv, signature.return_type
        callee = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(result, signature.args), symbol
        )
        # The status that it also returns is always "fine", since the build refuses code that can raise.
        return convention.call_function(builder, callee, result, signature.args, arguments)[1]

    return function


def call(address: int, arrays: tuple[Any, ...]) -> None:
    """Call the C function at `address` with a pointer to each array or record.

    A function that is given only arrays of floats must touch nothing else of the kernel's but floats.
    """
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(address)(*[array.ctypes.data for array in arrays])


def fetch_add(counter: Any, amount: int) -> int:
    """Add to `counter[0]` as one step among threads, and return what it was."""
    with _COUNTING:
        counter[0] += amount
        return int(counter[0] - amount)


class StructType(types.Type):
    """numba's type for a pointer to a `Struct`."""

    def __init__(self, record: type) -> None:
        self.record, self.fields = record, layout(record)
        super().__init__(name=record.__name__)

    def can_convert_to(self, _: Any, other: types.Type) -> Conversion | None:
        """A record begins with the fields of its base class, so it may stand in for one."""
        return Conversion.safe if isinstance(other, StructType) and issubclass(self.record, other.record) else None


class ArrayType(types.Type):
    """numba's type for an array field. A matrix gives an element for `[i, j]` and a row for `[i]`."""

    def __init__(self, dtype: types.Type, dimensions: int) -> None:
        self.dtype, self.dimensions = dtype, dimensions
        super().__init__(name=f"{dtype}_{dimensions}d")


register_model(StructType)(models.OpaqueModel)
lower_cast(StructType, StructType)(lambda _context, _builder, _from, _to, record: record)


@register_model(ArrayType)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, array: ArrayType) -> None:
        members = [("data", types.voidptr), ("columns", types.int64)]
        super().__init__(manager, array, members[: array.dimensions])


def _numba_type(field: Field) -> types.Type:
    if field.dimensions:
        return ArrayType(numba.from_dtype(field.kind), field.dimensions)
    return {int: types.int64, float: types.float64, bool: types.boolean}.get(field.kind) or StructType(field.kind)


def _locate(context: Any, builder: Any, record: Any, field: Field) -> tuple[Any, Any]:
    """Return a typed pointer to a field, and the model that loads and stores it."""
    model = context.data_model_manager[_numba_type(field)]
    word = builder.gep(builder.bitcast(record, _WORD.as_pointer()), [_WORD(field.word)])
    return builder.bitcast(word, model.get_data_type().as_pointer()), model


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> types.Type | None:
        return _numba_type(struct.fields[name]) if name in struct.fields else None


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, struct: StructType, record: Any, name: str) -> Any:
    pointer, model = _locate(context, builder, record, struct.fields[name])
    return model.from_data(builder, _tagged(builder, builder.load(pointer), f"field {name}"))


@lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    field = signature.args[0].fields[name]
    pointer, model = _locate(context, builder, arguments[0], field)
    value = context.cast(builder, arguments[1], signature.args[1], _numba_type(field))
    _tagged(builder, builder.store(model.as_data(builder, value), pointer), f"field {name}")


@infer_global(operator.getitem)
@infer_global(operator.setitem)
class _Items(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array, index, *value = arguments
        if not isinstance(array, ArrayType):
            return None
        index = types.int64 if isinstance(index, types.Integer) else types.UniTuple(types.int64, 2)
        if value:
            return types.void(array, index, array.dtype)
        is_row = array.dimensions == 2 and index == types.int64
        return (ArrayType(array.dtype, 1) if is_row else array.dtype)(array, index)


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to an element, or to the first one of a row."""
    (array, index_type, *_), (value, offset, *_) = signature.args, arguments
    if array.dimensions == 2:
        row, column = (offset, _WORD(0)) if index_type == types.int64 else cgutils.unpack_tuple(builder, offset)
        offset = builder.add(builder.mul(row, builder.extract_value(value, 1)), column)
    data = builder.bitcast(builder.extract_value(value, 0), context.get_data_type(array.dtype).as_pointer())
    return builder.gep(data, [offset])


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, result = _element(context, builder, signature, arguments), signature.return_type
    if isinstance(result, ArrayType):
        return cgutils.make_anonymous_struct(builder, [builder.bitcast(pointer, cgutils.voidptr_t)])
    return context.data_model_manager[result].from_data(builder, _tagged(builder, builder.load(pointer), result))


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    dtype = signature.args[0].dtype
    value = context.data_model_manager[dtype].as_data(builder, arguments[2])
    _tagged(builder, builder.store(value, _element(context, builder, signature, arguments)), dtype)
    return context.get_dummy_value()


def _tagged(builder: Any, access: Any, kind: object) -> Any:
    """Tell LLVM that this load or store can only meet others of its kind, so that it may keep fields in registers."""
    module = builder.module
    node = module.add_metadata([str(kind), module.add_metadata(["safe-shield"]), _WORD(0)])
    access.set_metadata("tbaa", module.add_metadata([node, node, _WORD(0)]))
    return access


@infer_global(call)
class _Call(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.void(types.int64, arguments[1])


@lower_builtin(call, types.int64, types.BaseTuple)
def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    values = zip(signature.args[1], cgutils.unpack_tuple(builder, arguments[1]), strict=True)
    pointers = [builder.extract_value(value, 0) if isinstance(kind, ArrayType) else value for kind, value in values]
    prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    made = builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), pointers)
    if all(isinstance(kind, ArrayType) and kind.dtype == types.float64 for kind in signature.args[1]):
        _tagged(builder, made, types.float64)
    return context.get_dummy_value()


@infer_global(fetch_add)
class _FetchAdd(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.int64(arguments[0], types.int64)


@lower_builtin(fetch_add, ArrayType, types.int64)
def _fetch_add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    word = builder.bitcast(builder.extract_value(arguments[0], 0), _WORD.as_pointer())
    return builder.atomic_rmw("add", word, arguments[1], "seq_cst")
