"""A numba type for eight doubles side by side, one for each of eight shots.

LLVM maps it to whatever vector registers the processor has. Arithmetic is IEEE, with no
fast-math, and lanes never mix: a shot's result does not depend on its neighbours.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from qcodes_qreadout.kernels.compiling import types

LANES = 8

Lanes: TypeAlias = Any
Pointer: TypeAlias = Any

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INDEX = ir.IntType(32)
_WORDS = ir.VectorType(ir.IntType(64), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="qreadout_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


LANES_TYPE = _LanesType()


def primitive(returns: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that kernels can call from `emit(builder, *arguments)`, which writes IR."""

    def typer(_: Any, *arguments: Any) -> Any:
        def codegen(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            result = emit(builder, *cgutils.unpack_tuple(builder, packed[0]))
            return context.get_dummy_value() if result is None else result

        return returns(types.StarArgTuple([types.unliteral(a) for a in arguments])), codegen

    return intrinsic(typer)  # type: ignore[no-any-return]


def shuffle(builder: Any, one: Any, other: Any, picks: Sequence[int]) -> Any:
    """Write the IR that picks elements from two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(INDEX, len(picks)), list(picks))
    return builder.shuffle_vector(one, other, mask)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == DOUBLES:
        return value
    first = builder.insert_element(DOUBLES(ir.Undefined), value, INDEX(0))
    return shuffle(builder, first, first, [0] * LANES)


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Lanes]:
    """Make a function of lanes. A float argument stands for that float in every lane."""
    return primitive(LANES_TYPE, lambda b, *values: emit(b, *(_spread(b, v) for v in values)))


def _llvm(name: str) -> Callable[..., Lanes]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(DOUBLES, [DOUBLES] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v8f64")
        return builder.call(function, values)

    return _elementwise(emit)


def _register_operator(function: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return LANES_TYPE if LANES_TYPE in (left, right) else None

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in values))

    type_callable(function)(lambda _: typer)
    lanes, double = LANES_TYPE, types.float64
    for operands in ((lanes, lanes), (lanes, double), (double, lanes)):
        lower_builtin(function, *operands)(lower)


_register_operator(operator.add, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.mul, "fmul")
_register_operator(operator.truediv, "fdiv")


def _bitwise(instruction: str, operand: int) -> Callable[..., Lanes]:
    def emit(builder: Any, value: Any) -> Any:
        words = builder.bitcast(value, _WORDS)
        return builder.bitcast(getattr(builder, instruction)(words, _WORDS(operand)), DOUBLES)

    return _elementwise(emit)


def _slot(builder: Any, pointer: Any, slot: Any) -> Any:
    return builder.gep(builder.bitcast(pointer, DOUBLES.as_pointer()), [slot])


def _store(builder: Any, pointer: Any, slot: Any, value: Any) -> None:
    builder.store(_spread(builder, value), _slot(builder, pointer, slot), align=8)


def _any_negative(builder: Any, value: Any) -> Any:
    flags = builder.bitcast(builder.fcmp_ordered("<", value, DOUBLES(0.0)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", flags, flags.type(0))


_DOUBLE_POINTER = types.CPointer(types.float64)

splat = _elementwise(lambda _, value: value)
fma = _llvm("fmuladd")
absolute = _llvm("fabs")
rint = _llvm("rint")
# if_less(a, b, x, y) is x where a < b and y elsewhere, which includes every NaN.
if_less = _elementwise(lambda b, p, q, x, y: b.select(b.fcmp_ordered("<", p, q), x, y))
maximum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
any_negative = primitive(types.boolean, _any_negative)

low_bits_to_exponent = _bitwise("shl", 52)
exponent_to_low_bits = _bitwise("lshr", 52)
clear_exponent = _bitwise("and_", (1 << 52) - 1)
with_exponent_0 = _bitwise("or_", 1023 << 52)
with_exponent_52 = _bitwise("or_", (1023 + 52) << 52)

# Memory is addressed in slots of eight doubles. Raw pointers spare the inner loops numba's
# reference counts; they point only into a kernel's arguments, which outlive the call.
doubles_at = primitive(_DOUBLE_POINTER, lambda b, at: b.inttoptr(at, ir.DoubleType().as_pointer()))
moved = primitive(_DOUBLE_POINTER, lambda b, pointer, doubles: b.gep(pointer, [doubles]))
load = primitive(LANES_TYPE, lambda b, pointer, slot: b.load(_slot(b, pointer, slot), align=8))
store = primitive(types.void, _store)
