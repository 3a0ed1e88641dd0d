"""A vector of eight doubles as a Numba type, so that eight neighbourhoods are processed in step.

Explicit vectors, rather than loops left to the auto-vectoriser, keep accumulators in registers and
compile quickly. LLVM splits them to fit narrower hardware.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchgrf.base.compiling import helper
from torchgrf.numerics.matern_table import COEFFICIENTS, LAST_ROW, ROW_OFFSET, ROW_SHIFT

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_LANE = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchgrf.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_vector = _VectorType()


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt `emit(builder, *values)` to Numba. Arrays become their addresses, and floats broadcast to vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Float):
                value = _shuffle(builder, builder.insert_element(_DOUBLES(None), value, _LANE(0)))
            values.append(value)
        return emit(builder, *values) or context.get_dummy_value()

    return generate


def _primitive(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a function for compiled code."""

    def decorate(emit: Callable[..., Any]) -> Any:
        generate = _generator(emit)
        typers = (
            lambda context, a: (returns(a), generate),
            lambda context, a, b: (returns(a, b), generate),
            lambda context, a, b, c: (returns(a, b, c), generate),
        )
        return intrinsic(typers[emit.__code__.co_argcount - 2])

    return decorate


def _shuffle(builder: Any, a: Any, b: Any = None, lanes: Any = (0,) * LANES) -> Any:
    return builder.shuffle_vector(a, b or a, ir.VectorType(_LANE, LANES)(list(lanes)))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), values)


def _address(builder: Any, data: Any, slot: Any) -> Any:
    return builder.bitcast(builder.gep(data, [builder.mul(slot, slot.type(LANES))]), _DOUBLES.as_pointer())


def _polynomial(builder: Any, coefficients: list[Any], x: Any) -> Any:
    """Estrin's scheme, whose chains of dependent operations are shorter than Horner's."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd_one = coefficients[-1:] if len(coefficients) % 2 else []
        coefficients = [_call(builder, "fmuladd", high, x, low) for low, high in pairs] + odd_one
        x = builder.fmul(x, x)
    return coefficients[0]


def _doubles(value: float) -> Any:
    return _DOUBLES([value] * LANES)


def _integers(value: int) -> Any:
    return _INTEGERS([value] * LANES)


@_primitive(_vector)
def load(builder: Any, data: Any, slot: Any) -> Any:
    """Return row `slot` of a contiguous array `(slots, LANES)`."""
    return builder.load(_address(builder, data, slot), align=8)


@_primitive(types.void)
def store(builder: Any, data: Any, slot: Any, value: Any) -> None:
    """Write row `slot` of a contiguous array `(slots, LANES)`."""
    builder.store(value, _address(builder, data, slot), align=8)


@_primitive(_vector)
def splat(builder: Any, value: Any) -> Any:
    """Return a float in every lane."""
    return value


@_primitive(_vector)
def sqrt(builder: Any, value: Any) -> Any:
    """Return the square root."""
    return _call(builder, "sqrt", value)


@_primitive(_vector)
def lesser(builder: Any, a: Any, b: Any) -> Any:
    """Return the smaller value; `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_primitive(types.float64)
def total(builder: Any, value: Any) -> Any:
    """Return the sum of the lanes."""
    for distance in (4, 2, 1):
        value = builder.fadd(value, _shuffle(builder, value, lanes=[k ^ distance for k in range(LANES)]))
    return builder.extract_element(value, _LANE(0))


@_primitive(_vector)
def exp(builder: Any, x: Any) -> Any:
    """exp(x) for x up to 700. It is zero below -80, which keeps slow subnormal numbers out of products."""
    shifter = _doubles(1.5 * 2.0**52 + 1023)  # Adding it leaves the biased exponent in the low bits.
    shifted = _call(builder, "fmuladd", x, _doubles(1 / math.log(2)), shifter)
    whole, rest = builder.fsub(shifted, shifter), x
    for part_of_log_2 in (0.693147180369123816490, 1.90821492927058770002e-10):
        rest = _call(builder, "fmuladd", whole, _doubles(-part_of_log_2), rest)
    series = _polynomial(builder, [_doubles(1 / math.factorial(k)) for k in range(13)], rest)
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52)), _DOUBLES)
    return builder.select(builder.fcmp_ordered("<", x, _doubles(-80.0)), _doubles(0.0), builder.fmul(series, power))


@_primitive(_vector)
def lookup(builder: Any, table: Any, squared: Any) -> Any:
    """Return a `matern_table` at squared distances."""
    assert COEFFICIENTS == LANES  # So eight rows, transposed in registers, replace eight slow gathers.
    bits = builder.bitcast(squared, _INTEGERS)
    row = builder.sub(builder.lshr(bits, _integers(ROW_SHIFT)), _integers(ROW_OFFSET))
    for test, limit in (("<", _integers(0)), (">", _integers(LAST_ROW))):
        row = builder.select(builder.icmp_signed(test, row, limit), limit, row)
    mantissa = builder.lshr(builder.shl(bits, _integers(64 - ROW_SHIFT)), _integers(12))
    two_to_four = builder.bitcast(builder.or_(mantissa, _integers(1024 << 52)), _DOUBLES)
    addresses = [_address(builder, table, builder.extract_element(row, _LANE(k))) for k in range(LANES)]
    rows = [builder.load(address, align=8) for address in addresses]
    for bit in (1, 2, 4):
        low = [k if not k & bit else LANES + k - bit for k in range(LANES)]
        high = [lane + bit for lane in low]
        rows = [_shuffle(builder, rows[k & ~bit], rows[k | bit], high if k & bit else low) for k in range(LANES)]
    return _polynomial(builder, rows, builder.fsub(two_to_four, _doubles(3.0)))


def _define_arithmetic(operations: tuple[Any, ...], instruction: str) -> None:
    """Emit the instruction in place. Numba's `overload` would make each use a call, which is slow to compile."""
    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    pairs = (_vector, _vector), (_vector, types.float64), (types.float64, _vector)
    for operation in operations:
        type_callable(operation)(lambda context: lambda a, b: _vector if (a, b) in pairs else None)
        for pair in pairs:
            lower_builtin(operation, *pair)(generate)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv,), "fdiv")


@partial(helper, allocates=True)
def vectors(count: int) -> np.ndarray:
    """Return scratch space `(count, LANES)`, aligned so that no vector straddles two cache lines."""
    memory = np.empty((count + 1) * LANES)
    skip = -(np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + count * LANES].reshape(count, LANES)
