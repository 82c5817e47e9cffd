"""Explicit vectors for Numba, which cannot vectorise the tracing loops by itself.

The vectors are LLVM's portable ones: it lowers them to AVX-512, AVX2 or NEON as the machine
allows. A kernel learns its vector width from the type of its `lanes` argument, a tuple of zeros.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_INT32 = ir.IntType(32)


class Vector(types.Type):
    """`count` numbers in registers."""

    def __init__(self, dtype: types.Type, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(order))(order))


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, of: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), of.as_pointer())


def _load(array: Any, count: int) -> Any:
    vector = Vector(array.dtype, count)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        address = _address(context, builder, array, args[0], args[1], kind)
        return builder.load(address, typ=kind, align=array.dtype.bitwidth // 8)

    return vector, generate


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The lanes of one pixel or ray, starting at a flat index."""
    vector, generate = _load(array, lanes.count)
    return vector(array, types.int64, lanes), generate


@intrinsic
def load_pair(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The lanes of two neighbouring pixels."""
    vector, generate = _load(array, 2 * lanes.count)
    return vector(array, types.int64, lanes), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.int64, vector), generate


@intrinsic
def zero_pair(_: Any, lanes: Any) -> Any:
    """Zeros for two pixels."""
    vector = Vector(lanes.dtype, 2 * lanes.count)
    return vector(lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def integer_pair(_: Any, left: Any, right: Any, lanes: Any) -> Any:
    """The low 32 bits of `left` in the first pixel's lanes, and of `right` in the second's."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        both = ir.VectorType(_INT32, 2)(None)
        for side in range(2):
            both = builder.insert_element(both, builder.trunc(args[side], _INT32), _INT32(side))
        return _shuffle(builder, both, [0] * lanes.count + [1] * lanes.count)

    return Vector(types.uint32, 2 * lanes.count)(types.int64, types.int64, lanes), generate


@intrinsic
def to_float(_: Any, integers: Any, lanes: Any) -> Any:
    """Unsigned integers as floats of the lanes' type."""
    vector = Vector(lanes.dtype, integers.count)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.uitofp(args[0], context.get_value_type(vector))

    return vector(integers, lanes), generate


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """a + b. Integers wrap around."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.add(*args) if isinstance(a.dtype, types.Integer) else builder.fadd(*args)

    return a(a, b), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the machine can."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type] * 3)
        name = f"llvm.fmuladd.v{a.count}f{a.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return a(a, b, c), generate


@intrinsic
def fold(_: Any, pair: Any) -> Any:
    """The sum of a pair's two halves."""
    half = pair.count // 2

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        halves = (_shuffle(builder, args[0], list(range(at, at + half))) for at in (0, half))
        return builder.fadd(*halves)

    return Vector(pair.dtype, half)(pair), generate


@intrinsic
def twice(_: Any, vector: Any) -> Any:
    """A pair whose halves both equal `vector`."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], 2 * list(range(vector.count)))

    return Vector(vector.dtype, 2 * vector.count)(vector), generate
