"""Vectors of LANES numbers as numba types, with Python's operators.

Arithmetic on them is vector code by construction, on any processor: LLVM splits a vector into as many
registers as it takes. Nothing hangs on the loop vectoriser's judgement.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing.templates import Signature, signature
from numba.extending import intrinsic, lower_cast, models, register_model

from pompdsl.kernels.extend import VectorType, lanewise_primitive, primitive, register
from pompdsl.kernels.layout import LANES

_I32 = ir.IntType(32)


class _Vector(VectorType):
    def __init__(self, name: str, element: Any, llvm_element: Any, accepts: tuple[type, ...]) -> None:
        super().__init__(name)
        self.element = element
        self.llvm = ir.VectorType(llvm_element, LANES)
        self.accepts = accepts

    def can_convert_from(self, context: object, other: types.Type) -> Any:
        return Conversion.safe if isinstance(other, self.accepts) else None

    def unify(self, context: object, other: types.Type) -> Any:
        return self if isinstance(other, self.accepts) else None


if TYPE_CHECKING:
    Lanes = Any
    Singles = Any
    Bits = Any
    Mask = Any
else:
    Lanes = _Vector("Lanes", types.float64, ir.DoubleType(), (types.Float, types.Integer))
    Singles = _Vector("Singles", types.float32, ir.FloatType(), (types.Float, types.Integer))
    Singles.stands_for = Lanes
    Bits = _Vector("Bits", types.uint64, ir.IntType(64), (types.Integer,))
    Mask = _Vector("Mask", types.boolean, ir.IntType(1), (types.Boolean,))

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
WORDS = ir.VectorType(ir.IntType(64), LANES)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm)


def repeat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    vector = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(vector, value, _I32(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(_I32, LANES)(None))


@lower_cast(types.Number, _Vector)
@lower_cast(types.IntegerLiteral, _Vector)
@lower_cast(types.Boolean, _Vector)
@lower_cast(types.BooleanLiteral, _Vector)
def _cast_to_vector(
    context: BaseContext, builder: ir.IRBuilder, source: Any, target: Any, value: ir.Value
) -> ir.Value:
    return repeat(builder, context.cast(builder, value, source, target.element))


def _operator(functions: list[Any], emitters: dict[Any, Callable[..., Any]], result: Any = None) -> None:
    def infer(*given: Any) -> Signature | None:
        kind = next((kind for kind in given if kind in emitters), None)
        if kind is None or not all(other == kind or isinstance(other, kind.accepts) for other in given):
            return None
        return signature(result or kind, *[kind] * len(given))

    def lower(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return emitters[called.args[0]](builder, *values)

    arity = 1 if functions[0] in (operator.neg, operator.invert, abs) else 2
    for function in functions:
        register(function, infer, lower, *[_Vector] * arity)


def _llvm(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    kind = values[0].type
    prototype, suffix = ir.FunctionType(kind, [kind] * len(values)), kind.element.intrinsic_name
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{LANES}{suffix}")
    return builder.call(function, values)


def _compare(symbol: str) -> Callable[..., Any]:
    method = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, left, right: method(builder, symbol, left, right)


_B = ir.IRBuilder
_operator([operator.add, operator.iadd], {Lanes: _B.fadd, Singles: _B.fadd, Bits: _B.add})
_operator([operator.sub, operator.isub], {Lanes: _B.fsub, Singles: _B.fsub, Bits: _B.sub})
_operator([operator.mul, operator.imul], {Lanes: _B.fmul, Singles: _B.fmul, Bits: _B.mul})
_operator([operator.truediv, operator.itruediv], {Lanes: _B.fdiv, Singles: _B.fdiv})
_operator([operator.and_, operator.iand], {Bits: _B.and_, Mask: _B.and_})
_operator([operator.or_, operator.ior], {Bits: _B.or_, Mask: _B.or_})
_operator([operator.xor, operator.ixor], {Bits: _B.xor, Mask: _B.xor})
_operator([operator.lshift], {Bits: _B.shl})
_operator([operator.rshift], {Bits: _B.lshr})
_operator([operator.neg], {Lanes: _B.fneg, Singles: _B.fneg})
_operator(
    [operator.invert], {Mask: lambda builder, mask: builder.xor(mask, repeat(builder, cgutils.true_bit))}
)
_operator([abs], dict.fromkeys([Lanes, Singles], lambda builder, x: _llvm(builder, "fabs", x)))
for _symbol, _name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}.items():
    _operator([getattr(operator, _name)], {Lanes: _compare(_symbol), Singles: _compare(_symbol)}, Mask)


@primitive
def splat(builder: ir.IRBuilder, x: Lanes) -> Lanes:
    """One number in every lane."""
    return x


@lanewise_primitive
def where(builder: ir.IRBuilder, test: Mask, yes: Lanes, no: Lanes) -> Lanes:
    return builder.select(test, yes, no)


@lanewise_primitive
def lesser(builder: ir.IRBuilder, a: Lanes, b: Lanes) -> Lanes:
    """The minimum, in one instruction: b when either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@lanewise_primitive
def greater(builder: ir.IRBuilder, a: Lanes, b: Lanes) -> Lanes:
    """The maximum, in one instruction: b when either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@primitive
def fma(builder: ir.IRBuilder, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a*b + c, fused where the processor can. No kernel relies on the fusing."""
    return _llvm(builder, "fmuladd", a, b, c)


@lanewise_primitive
def sqrt(builder: ir.IRBuilder, x: Lanes) -> Lanes:
    return _llvm(builder, "sqrt", x)


@lanewise_primitive
def floor(builder: ir.IRBuilder, x: Lanes) -> Lanes:
    return _llvm(builder, "floor", x)


@lanewise_primitive
def ceil(builder: ir.IRBuilder, x: Lanes) -> Lanes:
    return _llvm(builder, "ceil", x)


@lanewise_primitive
def rint(builder: ir.IRBuilder, x: Lanes) -> Lanes:
    """The nearest whole number; ties go to the even one."""
    return _llvm(builder, "rint", x)


@primitive
def to_bits(builder: ir.IRBuilder, x: Lanes) -> Bits:
    return builder.bitcast(x, WORDS)


@primitive
def from_bits(builder: ir.IRBuilder, bits: Bits) -> Lanes:
    return builder.bitcast(bits, DOUBLES)


@primitive
def lane_flags(builder: ir.IRBuilder, mask: Mask) -> int:
    """Bit j is set where lane j is true."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@primitive
def any_lane(builder: ir.IRBuilder, mask: Mask) -> bool:
    flags = builder.bitcast(mask, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", flags, flags.type(0))


@primitive
def lowest_flag(builder: ir.IRBuilder, flags: int) -> int:
    return builder.cttz(flags, cgutils.true_bit)


def _fold(
    builder: ir.IRBuilder, vector: ir.Value, combine: Callable[[ir.Value, ir.Value], ir.Value]
) -> ir.Value:
    width = LANES
    while width > 1:
        width //= 2
        halves = [ir.VectorType(_I32, width)(list(range(first, first + width))) for first in (0, width)]
        vector = combine(*(builder.shuffle_vector(vector, vector, half) for half in halves))
    return builder.extract_element(vector, _I32(0))


@primitive
def lane_sum(builder: ir.IRBuilder, x: Lanes) -> float:
    return _fold(builder, x, builder.fadd)


@primitive
def lane_max(builder: ir.IRBuilder, x: Lanes) -> float:
    return _fold(builder, x, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, written out. The coefficients are a tuple, constant term first."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        terms = [repeat(builder, term) for term in cgutils.unpack_tuple(builder, values[1])]
        total = terms.pop()
        for term in reversed(terms):
            total = _llvm(builder, "fmuladd", total, values[0], term)
        return total

    return signature(Lanes, Lanes, coefficients), emit


polynomial: Any = intrinsic(_polynomial)
