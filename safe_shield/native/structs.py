"""Records that Python and compiled code share, so that a call passes one address and allocates nothing."""

import ctypes
import functools
import typing
import weakref
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], "float64", 1]
Matrix = Annotated[NDArray[np.float64], "float64", 2]
Indices = Annotated[NDArray[np.int64], "int64", 1]
IndexMatrix = Annotated[NDArray[np.int64], "int64", 2]
Codes = Annotated[NDArray[np.uint8], "uint8", 1]
Flags = Annotated[NDArray[np.bool_], "bool", 1]
FlagMatrix = Annotated[NDArray[np.bool_], "bool", 2]

BY_ADDRESS: "weakref.WeakValueDictionary[int, Struct]" = weakref.WeakValueDictionary()


class Field(typing.NamedTuple):
    """Where a field lies, and what it holds: `int`, `float`, `bool`, a `Struct` class, or an array's dtype."""

    word: int
    kind: Any
    dimensions: int


class Struct:
    """A record whose annotated fields are mirrored in memory that compiled code reads.

    Each field has two 8-byte words: its value or address, and a matrix's row length. Compiled code sees arrays as bare
    pointers, without a length. Scalars that it writes are its own scratch: Python reads results from arrays.
    """

    def __init__(self, **values: Any) -> None:
        fields = layout(type(self))
        self._place((ctypes.c_int64 * (2 * len(fields)))())
        scalars = {
            name: field.kind()
            for name, field in fields.items()
            if not field.dimensions and field.kind in (int, float, bool)
        }
        if missing := fields.keys() - scalars.keys() - values.keys():
            raise TypeError(f"{type(self).__name__} needs {sorted(missing)}")
        self._assign(scalars | values)

    def _place(self, words: Any) -> None:
        self.__dict__.update(_words=words, _fields=layout(type(self)), _address=ctypes.addressof(words))
        BY_ADDRESS[self.address] = self

    def replace(self, **changes: Any) -> typing.Self:
        """Return a record that shares all but the changed fields with this one."""
        other, words = object.__new__(type(self)), self.__dict__["_words"]
        other.__dict__.update(self.__dict__)
        other._place(type(words).from_buffer_copy(words))
        other._assign(changes)
        return other

    @property
    def address(self) -> int:
        """What a compiled entry point takes."""
        return self.__dict__["_address"]

    def __setattr__(self, name: str, value: Any) -> None:
        self._assign({name: value})

    def _assign(self, values: dict[str, Any]) -> None:
        own = self.__dict__
        fields, words, locate, view = own["_fields"], own["_words"], ctypes.addressof, ctypes.c_char.from_buffer
        for name, value in values.items():
            word, kind, dimensions = fields[name]
            if dimensions:
                shape = value.shape
                if value.dtype != kind or len(shape) != dimensions:
                    raise TypeError(f"{name} must be a {dimensions}-dimensional array of {kind}")
                try:  # This takes a third of NumPy's time, but only for an array that is writable and not empty.
                    words[word] = locate(view(value))
                except (TypeError, ValueError):
                    if not value.flags.c_contiguous:
                        raise TypeError(f"{name} must be contiguous") from None
                    words[word] = value.ctypes.data
                if dimensions == 2:
                    words[word + 1] = shape[1]
            elif kind is float:
                ctypes.c_double.from_buffer(words, 8 * word).value = value
            else:
                words[word] = value.address if isinstance(value, Struct) else int(value)
            own[name] = value


def layout(record: type) -> dict[str, Field]:
    """Return the fields of a `Struct` class by name."""
    return _layout(record)


@functools.cache
def _layout(record: type) -> dict[str, Field]:
    hints = typing.get_type_hints(record, include_extras=True)
    return {name: field_of(hint, 2 * position) for position, (name, hint) in enumerate(hints.items())}


def field_of(hint: Any, word: int = 0) -> Field:
    """Return what an annotation such as `float` or `Vector` stands for."""
    kind, dimensions = getattr(hint, "__metadata__", (hint, 0))
    return Field(word, np.dtype(kind) if dimensions else kind, dimensions)


Record = typing.TypeVar("Record", bound=Struct)


def allocate(record: type[Record], shapes: typing.Mapping[str, Any], **given: Any) -> Record:
    """Return a record with the `given` fields, and zeroed arrays for the others. A key of `shapes` may name several."""
    fields = layout(record)
    arrays = {
        name: np.zeros(shape, fields[name].kind)
        for names, shape in shapes.items()
        for name in names.split()
        if name not in given
    }
    return record(**arrays, **given)
