"""Explicit vectors for Numba, which cannot vectorise the tracing loops by itself.

The vectors are LLVM's portable ones: it lowers them to AVX-512, AVX2 or NEON as the machine
allows. A kernel learns its vector width from the type of its `lanes` argument, a tuple of zeros.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BLOCK = 4  # pixels that are packed together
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


def _permute(builder: Any, vector: Any, places: Any) -> Any:
    """LLVM turns this into one instruction, where the machine has it."""
    result = vector.type(None)
    indices = builder.fptosi(places, ir.VectorType(_INT32, vector.type.count))
    for lane in map(_INT32, range(vector.type.count)):
        value = builder.extract_element(vector, builder.extract_element(indices, lane))
        result = builder.insert_element(result, value, lane)
    return result


def _emitting(emit: Any) -> Any:
    return lambda _context, builder, _signature, args: emit(builder, *args)


def _call(builder: Any, name: str, vector: Vector, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    name = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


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

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.int64, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line at a flat index, without waiting for it."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INT32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.int64), generate


@intrinsic
def zero_pair(_: Any, lanes: Any) -> Any:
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
        # By way of signed ones, since AVX2 has no instruction for unsigned ones.
        kind, half = context.get_value_type(vector), [-(2**31)] * integers.count
        signed = builder.sitofp(builder.add(args[0], args[0].type(half)), kind)
        return builder.fsub(signed, kind([*map(float, half)]))

    return vector(integers, lanes), generate


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """a + b. Integers wrap around."""
    is_whole = isinstance(a.dtype, types.Integer)
    return a(a, b), _emitting(ir.IRBuilder.add if is_whole else ir.IRBuilder.fadd)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the machine can."""
    return a(a, b, c), _emitting(lambda builder, *args: _call(builder, "fmuladd", a, *args))


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), _emitting(ir.IRBuilder.fmul)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), _emitting(ir.IRBuilder.fsub)


@intrinsic
def splat(_: Any, number: Any, lanes: Any) -> Any:
    """A number of any type, in every lane."""
    vector = Vector(lanes.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = context.cast(builder, args[0], signature.args[0], lanes.dtype)
        first = builder.insert_element(context.get_value_type(vector)(None), value, _INT32(0))
        return _shuffle(builder, first, [0] * lanes.count)

    return vector(number, lanes), generate


@intrinsic
def count_up(_: Any, lanes: Any) -> Any:
    """0, 1, 2 and so on."""
    vector, values = Vector(lanes.dtype, lanes.count), [*map(float, range(lanes.count))]
    return vector(lanes), lambda context, *_: context.get_value_type(vector)(values)


@intrinsic
def pick(_: Any, vector: Any, places: Any) -> Any:
    """For each of `places`, the nearest lane of `vector`."""
    nearest = _emitting(lambda b, v, at: _permute(b, v, _call(b, "rint", places, at)))
    return vector(vector, places), nearest


@intrinsic
def pick_below(_: Any, vector: Any, places: Any) -> Any:
    """`pick`, but rounding down."""
    return vector(vector, places), _emitting(_permute)


@intrinsic
def off_whole(_: Any, vector: Any) -> Any:
    """The distance to the nearest whole number."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        offset = builder.fsub(args[0], _call(builder, "rint", vector, args[0]))
        return _call(builder, "fabs", vector, offset)

    return vector(vector), generate


@intrinsic
def positive(_: Any, vector: Any) -> Any:

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        zero = args[0].type(None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)

    return vector(vector), generate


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
    repeat = _emitting(partial(_shuffle, order=2 * list(range(vector.count))))
    return Vector(vector.dtype, 2 * vector.count)(vector), repeat


@intrinsic
def interleave(
    _: Any, band: Any, index: Any, planes: Any, starts: Any, column: Any, lanes: Any
) -> Any:
    """Write `BLOCK` pixels at a flat index. Each lane reads a row of the planes, either way."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _lane_rows(context, builder, signature, args)
        vectors = [
            _turned(builder, builder.load(at, typ=kind, align=1), back) for at, kind, back in rows
        ]
        for offset, vector in enumerate(_zipped(builder, vectors, lanes.count.bit_length() - 1)):
            at = builder.add(args[1], args[1].type(offset * BLOCK))
            builder.store(
                vector, _address(context, builder, band, args[0], at, vector.type), align=1
            )

    return types.void(band, types.int64, planes, starts, types.int64, lanes), generate


@intrinsic
def deinterleave(
    _: Any, band: Any, index: Any, planes: Any, starts: Any, column: Any, lanes: Any
) -> Any:
    """The transpose of `interleave`: add each lane to its row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _lane_rows(context, builder, signature, args)
        kind, vectors = rows[0][1], []
        for offset in range(lanes.count):
            at = builder.add(args[1], args[1].type(offset * BLOCK))
            vectors.append(
                builder.load(_address(context, builder, band, args[0], at, kind), typ=kind, align=1)
            )
        lane_vectors = _zipped(builder, vectors, BLOCK.bit_length() - 1)
        for (at, _, back), vector in zip(rows, lane_vectors, strict=True):
            before = builder.load(at, typ=kind, align=1)
            builder.store(builder.fadd(before, _turned(builder, vector, back)), at, align=1)

    return types.void(band, types.int64, planes, starts, types.int64, lanes), generate


@intrinsic
def transpose(
    _: Any, target: Any, to: Any, to_pitch: Any, source: Any, at: Any, pitch: Any, adds: Any
) -> Any:
    """Write or add a square of `BLOCK` rows, transposed. Each place is a flat index."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        kind = context.get_value_type(Vector(source.dtype, BLOCK))

        def rows(array: Any, values: Any, first: Any, step: Any) -> list[Any]:
            places = (builder.add(first, builder.mul(step, step.type(n))) for n in range(BLOCK))
            return [_address(context, builder, array, values, place, kind) for place in places]

        given = [builder.load(row, typ=kind, align=1) for row in rows(source, *args[3:6])]
        turned = _zipped(builder, given, BLOCK.bit_length() - 1)
        for row, vector in zip(rows(target, *args[:3]), turned, strict=True):
            if adds.literal_value:
                vector = builder.fadd(vector, builder.load(row, typ=kind, align=1))
            builder.store(vector, row, align=1)

    if not isinstance(adds, types.BooleanLiteral):
        return None
    place = types.int64, types.int64
    return types.void(target, *place, source, *place, adds), generate


def _lane_rows(context: Any, builder: Any, signature: Any, args: Any) -> list[tuple[Any, Any, Any]]:
    """For each lane: the address and the type of its block, and whether it runs backwards."""
    _, _, planes, starts, _, lanes = signature.args
    kind, column, rows = context.get_value_type(Vector(planes.dtype, BLOCK)), args[4], []
    integer = column.type
    for lane in range(lanes.count):
        places = (integer(at) for at in (2 * lane, 2 * lane + 1))
        addresses = (_address(context, builder, starts, args[3], at, integer) for at in places)
        start, way = (builder.load(address, typ=integer) for address in addresses)
        back = builder.icmp_signed("<", way, integer(0))
        offset = builder.select(back, builder.sub(integer(1 - BLOCK), column), column)
        at = _address(context, builder, planes, args[2], builder.add(start, offset), kind)
        rows.append((at, kind, back))
    return rows


def _turned(builder: Any, block: Any, is_backwards: Any) -> Any:
    return builder.select(is_backwards, _shuffle(builder, block, [*range(BLOCK)][::-1]), block)


def _zipped(builder: Any, blocks: list[Any], rounds: int) -> list[Any]:
    """Riffle the blocks' entries. log₂(m) rounds transpose a matrix with m rows."""
    riffle = [index for pair in enumerate(range(BLOCK, 2 * BLOCK)) for index in pair]
    masks = [ir.VectorType(_INT32, BLOCK)(part) for part in (riffle[:BLOCK], riffle[BLOCK:])]
    for _ in range(rounds if len(blocks) > 1 else 0):
        pairs = zip(blocks, blocks[len(blocks) // 2 :], strict=False)
        blocks = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
    return blocks
