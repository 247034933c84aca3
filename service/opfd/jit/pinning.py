"""Pinned tuples: named tuples of arrays that kernels take by address.

Numba passes a tuple by value, and converts each of its arrays at every call from Python. The solver's model is 300
machine words, so passing it costs as much as a small Newton step, and takes a third of the compile time. A pinned tuple
is laid out in memory only once.

Compiled code reads its fields like those of any named tuple, but must not return one of them to Python.
"""

import zlib
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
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

from opfd.jit.compiled import kernel

Fields = TypeVar("Fields")


class Pinned:
    """A pinned tuple as Python sees it. It has the tuple's fields, and keeps the memory behind the address alive."""

    def __init__(self, pin: tuple[tuple[int, "Address"], object], *kept: object, **known: Any) -> None:
        """Wrap what the compiled `pin` has returned. Fields that are not `known` are fetched at their first use."""
        (self.address, self._numba_type_), self._kept = pin[0], (pin, kept)
        self.__dict__ |= known

    def __getattr__(self, name: str) -> Any:
        if name not in self._numba_type_.of.fields:
            raise AttributeError(name)
        self.__dict__ = fetch(self)._asdict() | self.__dict__
        return self.__dict__[name]


def pinned(fields: Fields) -> Fields:
    """Return a pinned copy of a named tuple. The copy shares the tuple's arrays."""
    return cast(Fields, Pinned(_pin_from_python(fields)))


class Address(types.Type):  # type: ignore[misc]
    """The Numba type of a pinned tuple in compiled code."""

    def __init__(self, of: Any) -> None:
        self.of = of
        super().__init__(f"{of.instance_class.__name__}_at_{zlib.crc32(str(of).encode()):x}")

    @property
    def key(self) -> Any:
        return self.of

    def field(self, name: str) -> Any:
        """Return a field's Numba type. A nested named tuple is taken by address too."""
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
    """Generate the code that reads one field of a pinned tuple."""
    index = address.of.fields.index(name)
    whole = builder.bitcast(pointer, context.get_value_type(address.of).as_pointer())
    field, kind = cgutils.gep_inbounds(builder, whole, 0, index), address.of[index]
    if isinstance(kind, types.BaseNamedTuple):
        return builder.bitcast(field, cgutils.voidptr_t)
    value = builder.load(field)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # lets LLVM hoist the load out of loops
    if isinstance(kind, types.Array):  # the array is only borrowed, so there are no references to count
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


def _pin(typing_context: Any, fields: Any) -> Any:
    """Copy a tuple to the heap, and return the copy's address and its owner.

    The kernel that pins a tuple must not read from the copy.
    """
    both = types.Tuple((Address(fields), types.MemInfoPointer(types.voidptr)))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = values[0].type
        size = context.get_constant(types.uintp, context.get_abi_sizeof(layout))
        owner = context.nrt.meminfo_alloc_dtor(builder, size, _release(context, builder.module, fields))
        start = context.nrt.meminfo_data(builder, owner)
        context.nrt.incref(builder, fields, values[0])
        builder.store(values[0], builder.bitcast(start, layout.as_pointer()))
        return context.make_tuple(builder, both, (start, owner))

    return both(fields), generate


def _release(context: Any, module: Any, fields: Any) -> Any:
    """Generate the destructor that releases a copy's arrays once nothing owns the copy."""
    kind = ir.FunctionType(ir.VoidType(), (cgutils.voidptr_t, cgutils.intp_t, cgutils.voidptr_t))
    function = ir.Function(module, kind, module.get_unique_name("release"))
    function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
    context.nrt.decref(builder, fields, _whole(context, builder, fields, function.args[0]))
    builder.ret_void()
    return function


def _whole(context: Any, builder: Any, fields: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, context.get_value_type(fields).as_pointer()))


def _unpin(typing_context: Any, address: Address) -> Any:
    """Load the whole tuple at an address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return impl_ret_borrowed(context, builder, address.of, _whole(context, builder, address.of, values[0]))

    return address.of(address), generate


pin, unpin = intrinsic(_pin), intrinsic(_unpin)


@kernel
def _pin_from_python(fields: Any) -> Any:
    return pin(fields)


@kernel
def fetch(fields: Any) -> Any:
    """Return a pinned tuple as an ordinary named tuple."""
    return unpin(fields)
