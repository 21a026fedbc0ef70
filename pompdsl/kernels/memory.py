"""Pointers and records as numba types. They carry no lengths and no reference counts.

`row[i]` is the LANES particles from i on; `rows[k]` is a row and `rows[k, i]` is `rows[k][i]`.
`floats[j]` and `ints[j]` are single numbers. `pointer + k` skips k rows or k elements.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, Signature, infer_getattr, signature
from numba.extending import intrinsic, models, register_model

from pompdsl.kernels import layout
from pompdsl.kernels.extend import primitive, register
from pompdsl.kernels.vectors.lanes import Bits, Lanes, Singles

_WORD = ir.IntType(64)
_ADDRESS = _WORD.as_pointer()
_KINDS: dict[str, Any] = {"int": types.int64, "float": types.float64}


class _Pointer(types.Type):
    def __init__(self, name: str, item: Any, stride: int = 1) -> None:
        super().__init__(name)
        self.item = item
        self.stride = stride


class _Record(types.Type):
    def __init__(self, record: Any) -> None:
        super().__init__(record.__name__)
        self.fields = {name: (place, _KINDS[kind]) for place, (name, kind) in enumerate(record.KINDS.items())}


if TYPE_CHECKING:
    Floats = Any
    Ints = Any
    Words = Any
    Row = Any
    SinglesRow = Any
    Rows = Any
    Block = Any
    Plan = Any
    Filter = Any
    Units = Any
    _Range = Any
else:
    Floats = _Pointer("Floats", types.float64)
    Ints = _Pointer("Ints", types.int64)
    Words = _Pointer("Words", Bits)
    Row = _Pointer("Row", Lanes)
    SinglesRow = _Pointer("SinglesRow", Singles)
    Rows = _Pointer("Rows", Row, layout.BLOCK)
    _KINDS.update({kind.name: kind for kind in (Floats, Ints, Words, Row, Rows)})
    Block = _Record(layout.BlockRecord)
    Plan = _Record(layout.PlanRecord)
    Filter = _Record(layout.FilterRecord)
    Units = _Record(layout.UnitsRecord)
    _Range = types.range_state64_type


@register_model(_Pointer)
@register_model(_Record)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _ADDRESS)


_PAIR = types.UniTuple(types.int64, 2)


def _index_and_item(pointer: Any, index: Any) -> Any:
    if not isinstance(pointer, _Pointer):
        return None
    if pointer == Rows and isinstance(index, types.BaseTuple):
        return _PAIR, Lanes
    return (types.int64, pointer.item) if isinstance(index, types.Integer) else None


def _locate(builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]) -> ir.Value:
    pointer, index = values[:2]
    stride = _WORD(called.args[0].stride)
    if called.args[1] != _PAIR:
        return builder.gep(pointer, [builder.mul(index, stride)])
    row, lane = (builder.extract_value(index, part) for part in range(2))
    return builder.gep(pointer, [builder.add(builder.mul(row, stride), lane)])


def _load(context: BaseContext, builder: ir.IRBuilder, address: ir.Value, kind: Any) -> ir.Value:
    return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()), align=8)


def _store(context: BaseContext, builder: ir.IRBuilder, address: ir.Value, value: ir.Value) -> ir.Value:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=8)
    return context.get_dummy_value()


def _type_get(pointer: Any, index: Any) -> Signature | None:
    found = _index_and_item(pointer, index)
    return found and signature(found[1], pointer, found[0])


def _get(
    context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    address = _locate(builder, called, values)
    return address if called.return_type == Row else _load(context, builder, address, called.return_type)


def _type_set(pointer: Any, index: Any, value: Any) -> Signature | None:
    found = _index_and_item(pointer, index)
    return found and signature(types.none, pointer, *found)


def _set(
    context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return _store(context, builder, _locate(builder, called, values), values[2])


def _type_skip(pointer: Any, count: Any) -> Signature | None:
    return signature(pointer, pointer, types.int64) if isinstance(pointer, _Pointer) else None


def _skip(
    context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return _locate(builder, called, values)


register(operator.getitem, _type_get, _get, _Pointer, types.Any)
register(operator.setitem, _type_set, _set, _Pointer, types.Any, types.Any)
register(operator.add, _type_skip, _skip, _Pointer, types.Integer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: Any, name: str) -> Any:  # type: ignore[override]
        return record.fields[name][1] if name in record.fields else None


@lower_getattr_generic(_Record)
def _get_field(
    context: BaseContext, builder: ir.IRBuilder, record: Any, address: ir.Value, name: str
) -> ir.Value:
    place, kind = record.fields[name]
    return _load(context, builder, builder.gep(address, [_WORD(place)]), kind)


@lower_setattr_generic(_Record)
def _set_field(
    context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value], name: str
) -> ir.Value:
    place, kind = called.args[0].fields[name]
    value = context.cast(builder, values[1], called.args[1], kind)
    return _store(context, builder, builder.gep(values[0], [_WORD(place)]), value)


@primitive
def lanes(builder: ir.IRBuilder, block: Block) -> _Range:
    """The first particle of each vector."""
    size = builder.load(builder.gep(block, [_WORD(Block.fields["size"][0])]))
    return cgutils.make_anonymous_struct(builder, [_WORD(0), size, _WORD(layout.LANES)])


def places(field: str, /, **named: int | range) -> Callable[[Block], Any]:
    """A function that gives what one field of a block holds at these places: a row or a number, or a run of them."""
    pointer = Block.fields[field][1]
    kinds = [pointer if isinstance(place, range) else pointer.item for place in named.values()]
    result = types.Tuple(kinds) if len(kinds) > 1 else kinds[0]

    def emit(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        first, found = _get_field(context, builder, Block, values[0], field), []
        for place, kind in zip(named.values(), kinds, strict=True):
            address = builder.gep(first, [_WORD(getattr(place, "start", place) * pointer.stride)])
            found.append(address if isinstance(kind, _Pointer) else _load(context, builder, address, kind))
        return context.make_tuple(builder, result, found) if len(kinds) > 1 else found[0]

    def unpack(typing_context: Any, block: Any) -> Any:
        return signature(result, Block), emit

    return cast("Callable[[Block], Any]", intrinsic(unpack))


def keep_for_verify(block: Block, *numbers: float) -> None:
    """Write the numbers to the first places of `block.shared`."""


def _keep(
    context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    shared = _get_field(context, builder, Block, values[0], "shared")
    for place, value in enumerate(values[1:]):
        _store(context, builder, builder.gep(shared, [_WORD(place)]), value)
    return context.get_dummy_value()


register(
    keep_for_verify, lambda block, *rest: signature(types.none, block, *[types.float64] * len(rest)), _keep
)


@primitive
def singly(builder: ir.IRBuilder, row: Row) -> Floats:
    """A row, to be read one particle at a time."""
    return row


@primitive
def as_row(builder: ir.IRBuilder, numbers: Floats) -> Row:
    """The reverse of `singly`."""
    return numbers


@primitive
def words(builder: ir.IRBuilder, row: Row) -> Ints:
    """Likewise, as raw bits."""
    return row


@primitive
def half_row(builder: ir.IRBuilder, row: Row, half: int) -> SinglesRow:
    """A row has room for two rows of singles, 0 and 1."""
    return builder.gep(row, [builder.mul(half, _WORD(layout.LANES // 2))])


@primitive
def call(builder: ir.IRBuilder, address: int, block: Block) -> None:
    """Run the generated function at an address."""
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.VoidType(), [_ADDRESS]).as_pointer()), [block])


@primitive
def block_at(builder: ir.IRBuilder, address: int) -> Block:
    return builder.inttoptr(address, _ADDRESS)


@primitive
def plan_at(builder: ir.IRBuilder, address: int) -> Plan:
    return builder.inttoptr(address, _ADDRESS)


@primitive
def filter_at(builder: ir.IRBuilder, address: int) -> Filter:
    return builder.inttoptr(address, _ADDRESS)


@primitive
def units_at(builder: ir.IRBuilder, address: int) -> Units:
    return builder.inttoptr(address, _ADDRESS)


@primitive
def links(builder: ir.IRBuilder, block: Block, number: int) -> _Range:
    """This unit's links to other units, in the sum of that number. Those of weight zero are left out."""
    field = builder.load(builder.gep(block, [_WORD(Block.fields["link_bounds"][0])]))
    first = builder.gep(builder.inttoptr(field, _ADDRESS), [number])
    ends = [builder.load(first), builder.load(builder.gep(first, [_WORD(1)]))]
    return cgutils.make_anonymous_struct(builder, [*ends, _WORD(1)])


@primitive
def stopped(builder: ir.IRBuilder, flag: Ints) -> bool:
    """Whether another thread has asked us to stop. The load is atomic so that no loop hoists it."""
    return builder.icmp_signed("!=", builder.load_atomic(flag, "monotonic", 8), _WORD(0))
