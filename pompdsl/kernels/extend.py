"""Three ways to give numba a function, each typed by its annotations.

`primitive` writes LLVM instructions, `inline` is Python that is compiled into its callers, and `kernel` is
Python that is compiled once, cached on its own and called by name. Callers of a kernel stay small, which
is why a new model compiles quickly.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global, signature
from numba.extending import lower_builtin

# No fast-math flags: NaN and inf keep their meaning, and sums are not reordered or fused unasked.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

_BUILT_IN = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}


class VectorType(types.Type):
    """A value for each lane. A single value converts to it by repetition."""

    element: Any
    stands_for: Any = None  # a wider type, whose primitives serve this one too


def annotated_types(function: Callable[..., Any]) -> tuple[list[Any], Any]:
    """The numba types of a function's arguments and of its result."""
    described = inspect.signature(function)
    kinds = [parameter.annotation for parameter in described.parameters.values()]
    result = described.return_annotation
    return [_BUILT_IN.get(kind, kind) for kind in kinds], _BUILT_IN.get(result, result)


def register(key: Any, infer: Callable[..., Any], emit: Callable[..., Any], *matching: Any) -> None:
    """Teach numba a function or an operator. `infer` maps argument types to a signature, or to None."""

    def generic(self: Any, arguments: Sequence[Any], keywords: Any) -> Signature | None:
        return None if keywords else infer(*arguments)

    template = type("Template", (AbstractTemplate,), {"key": key, "generic": generic})
    infer_global(key, types.Function(template))
    lower_builtin(key, *(matching or [types.VarArg(types.Any)]))(emit)


def _declare(key: Any, kinds: list[Any], result: Callable[[], Any], emit: Any, *, lanewise: bool) -> Any:
    def infer(*given: Any) -> Signature | None:
        if len(given) != len(kinds):
            return None
        returned = result()
        if lanewise and not any(isinstance(kind, VectorType) for kind in given):
            returned = returned.element
        narrower = {
            kind.stands_for: kind for kind in given if isinstance(kind, VectorType) and kind not in kinds
        }
        return signature(*(narrower.get(kind, kind) for kind in (returned, *kinds)))

    def lower(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        value = emit(context, builder, values)
        if lanewise and not isinstance(called.return_type, VectorType):
            return builder.extract_element(value, ir.IntType(32)(0))
        return context.get_dummy_value() if value is None else value

    register(key, infer, lower)
    return key


def primitive(function: Callable[..., Any], *, lanewise: bool = False) -> Any:
    """The function gets an LLVM builder before its arguments."""
    (_, *kinds), result = annotated_types(function)

    def emit(context: BaseContext, builder: ir.IRBuilder, values: Sequence[ir.Value]) -> ir.Value:
        return function(builder, *values)

    return _declare(function, kinds, lambda: result, emit, lanewise=lanewise)


def inline(function: Callable[..., Any], *, lanewise: bool = False, always: bool = True) -> Any:
    kinds, _ = annotated_types(function)
    options: dict[str, Any] = {"forceinline": always, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**OPTIONS, **options)(function)

    def compiled() -> Any:
        dispatcher.compile(tuple(kinds))
        return dispatcher.nopython_signatures[0]

    def emit(context: BaseContext, builder: ir.IRBuilder, values: Sequence[ir.Value]) -> ir.Value:
        return context.get_function(types.Dispatcher(dispatcher), compiled())(builder, values)

    return _declare(function, kinds, lambda: compiled().return_type, emit, lanewise=lanewise)


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a body too large to repeat at every call."""
    return inline(function, always=False)


def lanewise(function: Callable[..., Any]) -> Any:
    """Like `inline`, and given single numbers it returns a single number."""
    return inline(function, lanewise=True)


def lanewise_primitive(function: Callable[..., Any]) -> Any:
    return primitive(function, lanewise=True)


def kernel(function: Callable[..., Any]) -> Any:
    kinds, result = annotated_types(function)
    symbol = f"{function.__module__}.{function.__name__}"

    def emit(context: BaseContext, builder: ir.IRBuilder, values: Sequence[ir.Value]) -> ir.Value:
        # numba links what it compiles, though that copy never runs; the loader binds the real address.
        if not llvmlite.binding.address_of_symbol(symbol):
            llvmlite.binding.add_symbol(symbol, 1)
        returned = ir.VoidType() if result == types.none else context.get_value_type(result)
        prototype = ir.FunctionType(returned, [value.type for value in values])
        value = builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), values)
        return None if result == types.none else value

    return _declare(function, kinds, lambda: result, emit, lanewise=False)
