"""Named tuples of arrays that kernels take by address.

Numba passes a tuple by value, and converts each of its arrays at every call from Python. For a model that is 300 words:
a call costs as much as a small Newton step, and a third of the compile time. A pinned tuple is laid out once.
Compiled code reads its fields as those of any named tuple. It must not return one of them to Python.
"""

import zlib
from typing import Any, TypeVar, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    box,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from opfd.compiled import in_place_kernel

Fields = TypeVar("Fields")

_ROOM = 4096  # bytes


class Pinned:
    """In Python. It has the tuple's fields, and keeps alive all that the address leads to."""

    def __init__(self, fields: Any, written: tuple[int, "Address"], *kept: object) -> None:
        self.address, self._numba_type_ = written
        self._fields, self._kept = fields, kept

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fields, name)


def new_room() -> Any:
    return np.empty(_ROOM // 8, np.int64)


def pinned(fields: Fields) -> Fields:
    room = new_room()
    return cast(Fields, Pinned(fields, _pin(fields, room), room))


class Address(types.Type):  # type: ignore[misc]
    """In compiled code."""

    def __init__(self, of: Any) -> None:
        self.of = of
        super().__init__(f"{of.instance_class.__name__}_at_{zlib.crc32(str(of).encode()):x}")

    @property
    def key(self) -> Any:
        return self.of

    def field(self, name: str) -> Any:
        """A named tuple within it is taken by address too."""
        kind = self.of[self.of.fields.index(name)]
        return Address(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Address)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, address: Address) -> None:
        super().__init__(manager, address, cgutils.voidptr_t)


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = Address

    def generic_resolve(self, address: Address, name: str) -> Any:
        return address.field(name) if name in address.of.fields else None


@lower_getattr_generic(Address)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, address: Address, pointer: Any, name: str) -> Any:
    index = address.of.fields.index(name)
    whole = builder.bitcast(pointer, context.get_value_type(address.of).as_pointer())
    field, kind = cgutils.gep_inbounds(builder, whole, 0, index), address.of[index]
    if isinstance(kind, types.BaseNamedTuple):
        return builder.bitcast(field, cgutils.voidptr_t)
    value = builder.load(field)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that it leaves the loops
    if isinstance(kind, types.Array):  # it is only borrowed, so there are no references to count
        owner = context.data_model_manager[kind].get_field_position("meminfo")
        value = builder.insert_value(value, value.type.elements[owner](None), owner)
    return value


@box(Address)  # type: ignore[untyped-decorator]
def _to_python(address: Address, pointer: Any, c: Any) -> Any:
    number = c.pyapi.long_from_ssize_t(c.builder.ptrtoint(pointer, cgutils.intp_t))
    pair = c.pyapi.tuple_pack([number, c.env_manager.read_const(c.env_manager.add_const(address))])
    c.pyapi.decref(number)
    return pair


@unbox(Address)  # type: ignore[untyped-decorator]
def _from_python(_address: Address, value: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(value, "address")
    pointer = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(pointer)


def _write(typing_context: Any, fields: Any, room: Any) -> Any:
    """Lays a tuple out in `new_room()`, for a Pinned. No field may be read from there within the same kernel."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert context.get_abi_sizeof(values[0].type) <= _ROOM
        start = context.make_array(room)(context, builder, values[1]).data
        builder.store(values[0], builder.bitcast(start, values[0].type.as_pointer()))
        return builder.bitcast(start, cgutils.voidptr_t)

    return Address(fields)(fields, room), generate


write = intrinsic(_write)


@in_place_kernel
def _pin(fields: Any, room: Any) -> Any:
    return write(fields, room)
