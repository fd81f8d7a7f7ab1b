"""A SIMD vector as a Numba type, so that the kernels keep their sums in registers.

Left to itself, the compiler uses half of a wide register and gives up on most of these loops.
Vectors have +, −, * and /, with each other and with numbers. Nothing here checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_jitable, register_model

VECTOR_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
_FUSED = ("contract",)  # a product and a sum may round once; infinities and NaN keep their meaning
_INT32 = ir.IntType(32)

# Kernels allocate nothing, so they need no reference counts, which would cost a third of the time.
KERNEL_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
kernel: Callable[[Any], Any] = register_jitable(**KERNEL_OPTIONS)
# An intrinsic is defined with a typing context first, and is called without it.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class Lanes(types.Type):
    """As many numbers of `dtype` as one register holds."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


def _shuffle(builder: Any, left: Any, right: Any, places: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(places)), list(places))
    return builder.shuffle_vector(left, right, mask)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """`value` as it is if it is a vector, and otherwise in every lane."""
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, lanes.dtype), _INT32(0)
    )
    return _shuffle(builder, first, empty, [0] * lanes.count)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the vector at `arguments[0][arguments[1]]`."""
    (array_type, index_type), (array, index) = signature.args[:2], arguments[:2]
    several = isinstance(index_type, types.BaseTuple)
    parts = (
        zip(cgutils.unpack_tuple(builder, index), index_type, strict=True)
        if several
        else [(index, index_type)]
    )
    places = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
    array = context.make_array(array_type)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, places)
    return builder.bitcast(pointer, context.get_value_type(Lanes(array_type.dtype)).as_pointer())


def _call(builder: Any, name: str, vector: Any) -> Any:
    suffix = f"v{vector.type.count}{vector.type.element.intrinsic_name}"
    function = ir.FunctionType(vector.type, [vector.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, function, f"{name}.{suffix}"), [vector]
    )


@intrinsic
def width(_: Any, array: Any) -> Any:
    """How many of the array's numbers make a vector: a constant of the compilation."""
    count = Lanes(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that begins at `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Lanes(array.dtype)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number in every lane, from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _as_lanes(context, builder, arguments[2], value, Lanes(array.dtype))
        builder.store(vector, _address(context, builder, signature, arguments), align=4)

    return types.none(array, index, value), emit


@intrinsic
def fill(_: Any, array: Any, number: Any) -> Any:
    """A vector in the array's precision, with `number` in every lane."""
    lanes = Lanes(array.dtype)
    return lanes(array, number), lambda context, builder, _, values: _as_lanes(
        context, builder, values[1], number, lanes
    )


def _define_operator(symbols: tuple[Any, Any], instruction: str) -> None:
    def result_type(_: Any) -> Any:
        return lambda left, right: next((x for x in (left, right) if isinstance(x, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = (_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=_FUSED)

    for symbol in symbols:
        extending.type_callable(symbol)(result_type)
        for sides in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            extending.lower_builtin(symbol, *sides)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


def _choice(comparison: str) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            one, other = (_as_lanes(context, builder, *pair, lanes) for pair in pairs)
            return builder.select(builder.fcmp_ordered(comparison, one, other), one, other)

        return lanes(left, right), emit

    return operation


# Of two vectors, or a vector and a number. Where either is NaN, these give the second.
larger, smaller = _choice(">"), _choice("<")


@intrinsic
def where_positive(_: Any, test: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `test` is above 0, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.Constant(arguments[0].type, None)
        return builder.select(builder.fcmp_ordered(">", arguments[0], zero), *arguments[1:])

    return test(test, chosen, other), emit


@intrinsic
def any_positive(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(arguments[0].type, None))
        bits = builder.bitcast(positive, ir.IntType(vector.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector), emit


def _unary(name: str) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any) -> Any:
        return vector(vector), lambda _, builder, __, values: _call(builder, name, values[0])

    return operation


magnitude, square_root, nearest = map(_unary, ("llvm.fabs", "llvm.sqrt", "llvm.rint"))


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2 to whole `exponent`s from -126 to 127, written straight into the bits."""
    bits = exponent.dtype.bitwidth
    mantissa, bias = (23, 127) if bits == 32 else (52, 1023)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.VectorType(ir.IntType(bits), exponent.count)
        biased = builder.add(builder.fptosi(arguments[0], whole), whole([bias] * exponent.count))
        return builder.bitcast(
            builder.shl(biased, whole([mantissa] * exponent.count)), arguments[0].type
        )

    return exponent(exponent), emit


def _fold(builder: Any, left: Any, right: Any | None = None) -> Any:
    """The sums of neighbouring lanes: of `left`, and then of `right`."""
    count = left.type.count * (1 if right is None else 2)
    halves = (_shuffle(builder, left, right or left, range(start, count, 2)) for start in (0, 1))
    return builder.fadd(*halves)


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (rest,) = arguments
            while (half := rest.type.count // 2) > 0:
                halves = (_shuffle(builder, rest, rest, range(s, s + half)) for s in (0, half))
                rest = join(builder, *halves)
            return builder.extract_element(rest, _INT32(0))

        return vector.dtype(vector), emit

    return operation


# The sum of the lanes, and the largest of them.
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
most = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def add_totals(_: Any, array: Any, index: Any, vectors: Any) -> Any:
    """Add the sum of each of 4 or 16 `vectors` to its own place, from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = cgutils.unpack_tuple(builder, arguments[2])
        while len(parts) * parts[0].type.count > len(vectors):
            pairs = zip(parts[::2], parts[1::2] or [None], strict=True)
            parts = [_fold(builder, *pair) for pair in pairs]
        start = builder.bitcast(
            _address(context, builder, signature, arguments), parts[0].type.as_pointer()
        )
        for place, part in enumerate(parts):
            pointer = cgutils.gep_inbounds(builder, start, place)
            builder.store(builder.fadd(builder.load(pointer, align=4), part), pointer, align=4)

    return types.none(array, index, vectors), emit


@register_jitable(forceinline=True, **KERNEL_OPTIONS)
def _wide_products(left: Any, first: int, right: Any, chosen: Any, begin: int, rows: int) -> Any:
    """Sixteen sums for eight loads keep the multipliers busy."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = fill(left, 0)
    c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = fill(left, 0)
    for row in range(0, rows, width(left)):
        x0, x1 = load(right, (chosen[0], begin + row)), load(right, (chosen[1], begin + row))
        x2, x3 = load(right, (chosen[2], begin + row)), load(right, (chosen[3], begin + row))
        a, b = load(left, (first, row)), load(left, (first + 1, row))
        c, d = load(left, (first + 2, row)), load(left, (first + 3, row))
        a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
        b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
        c0, c1, c2, c3 = c0 + c * x0, c1 + c * x1, c2 + c * x2, c3 + c * x3
        d0, d1, d2, d3 = d0 + d * x0, d1 + d * x1, d2 + d * x2, d3 + d * x3
    return a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3


@register_jitable(forceinline=True, **KERNEL_OPTIONS)
def _narrow_products(left: Any, first: int, right: Any, chosen: Any, begin: int, rows: int) -> Any:
    """In two passes of eight sums, for processors that have only sixteen registers."""
    a0, a1, b0, b1, c0, c1, d0, d1 = _half_products(left, first, right, chosen[:2], begin, rows)
    a2, a3, b2, b3, c2, c3, d2, d3 = _half_products(left, first, right, chosen[2:], begin, rows)
    return a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3


@register_jitable(forceinline=True, **KERNEL_OPTIONS)
def _half_products(left: Any, first: int, right: Any, chosen: Any, begin: int, rows: int) -> Any:
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = fill(left, 0)
    for row in range(0, rows, width(left)):
        x0, x1 = load(right, (chosen[0], begin + row)), load(right, (chosen[1], begin + row))
        a, b = load(left, (first, row)), load(left, (first + 1, row))
        c, d = load(left, (first + 2, row)), load(left, (first + 3, row))
        a0, a1, b0, b1 = a0 + a * x0, a1 + a * x1, b0 + b * x0, b1 + b * x1
        c0, c1, d0, d1 = c0 + c * x0, c1 + c * x1, d0 + d * x0, d1 + d * x1
    return a0, a1, b0, b1, c0, c1, d0, d1


# Sixteen vectors that sum to the inner products of `left`'s four rows from `first` with the four
# `chosen` rows of `right`, which is read from column `begin`.
products = _wide_products if VECTOR_BYTES == 64 else _narrow_products
