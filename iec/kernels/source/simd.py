"""Numba types that hold one number of every member of a batch, side by side in SIMD registers.

`Lanes` are complex numbers, with one register of real parts and one of imaginary parts. So single precision has twice
as many lanes as double. `Reals` have as many lanes, and are always doubles: they hold norms, logarithms and angles.
Both have the usual arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from iec.kernels.processor import is_x86, vector_bytes

_FUSE = ("contract",)  # a product and a sum may become one instruction
_INDEX = ir.IntType(32)
_FLUSH_TO_ZERO = 0x8040  # the bits FTZ and DAZ of x86's register MXCSR


class Lanes(types.Type):
    def __init__(self, part: Any) -> None:
        self.part = part
        self.count = 8 * vector_bytes() // part.bitwidth
        self.vector = ir.VectorType(ir.FloatType() if part.bitwidth == 32 else ir.DoubleType(), self.count)
        self.layout = ir.LiteralStructType([self.vector, self.vector])
        super().__init__(name=f"Lanes({part})")

    @property
    def reals(self) -> "Reals":
        return Reals(self.count)


class Reals(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        self.vector = ir.VectorType(ir.DoubleType(), count)
        self.layout = self.vector
        super().__init__(name=f"Reals({count})")


@register_model(Lanes)
@register_model(Reals)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.layout)


def parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def emitting(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """An intrinsic's definition from `emit(builder, *arguments)`, which sees `Lanes` as pairs of vectors."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kinds = signature.args
        given = [parts(builder, a) if isinstance(kind, Lanes) else a for kind, a in zip(kinds, arguments, strict=True)]
        result = emit(builder, *given)
        if isinstance(signature.return_type, Lanes):
            return cgutils.make_anonymous_struct(builder, result, signature.return_type.layout)
        return context.get_dummy_value() if signature.return_type == types.void else result

    return signature, generate


def spread(builder: Any, scalar: Any, count: int) -> Any:
    """A scalar in every lane."""
    vector = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(vector, scalar, _INDEX(0))
    return builder.shuffle_vector(first, vector, ir.Constant(ir.VectorType(_INDEX, count), None))


def _converted(builder: Any, vector: Any, wanted: Any) -> Any:
    if vector.type == wanted:
        return vector
    widens = isinstance(wanted.element, ir.DoubleType)
    return builder.fpext(vector, wanted) if widens else builder.fptrunc(vector, wanted)


def _products(builder: Any, x: Any, y: Any) -> list[Any]:
    """Re x Re y, Im x Im y, Re x Im y and Im x Re y."""
    return [builder.fmul(x[i], y[j], flags=_FUSE) for i, j in ((0, 0), (1, 1), (0, 1), (1, 0))]


def _product(builder: Any, x: Any, y: Any) -> list[Any]:
    rr, ii, ri, ir_ = _products(builder, x, y)
    return [builder.fsub(rr, ii, flags=_FUSE), builder.fadd(ri, ir_, flags=_FUSE)]


def less_product(builder: Any, total: Any, x: Any, y: Any) -> list[Any]:
    """total − x y, as four fused multiply-adds."""
    rr, ii, ri, ir_ = _products(builder, x, y)
    real = builder.fadd(builder.fsub(total[0], rr, flags=_FUSE), ii, flags=_FUSE)
    imaginary = builder.fsub(builder.fsub(total[1], ri, flags=_FUSE), ir_, flags=_FUSE)
    return [real, imaginary]


def _square(builder: Any, x: Any) -> Any:
    rr, ii, _, _ = _products(builder, x, x)
    return builder.fadd(rr, ii, flags=_FUSE)


def _arithmetic(operation: Any, instruction: str) -> None:
    """Define an operator between two `Lanes` or two `Reals`, and between `Reals` and a number."""

    @type_callable(operation)
    def typing(_: Any) -> Any:
        def result(x, y):  # type: ignore[no-untyped-def]  # Numba reads this signature
            return (
                x
                if isinstance(x, Lanes | Reals) and (x == y or (isinstance(x, Reals) and y == types.float64))
                else None
            )

        return result

    @lower_builtin(operation, Lanes, Lanes)
    def of_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = (parts(builder, a) for a in arguments)
        each = getattr(builder, instruction)
        result = _product(builder, x, y) if instruction == "fmul" else [each(x[0], y[0]), each(x[1], y[1])]
        return cgutils.make_anonymous_struct(builder, result)

    @lower_builtin(operation, Reals, Reals)
    @lower_builtin(operation, Reals, types.float64)
    def of_reals(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = arguments
        return getattr(builder, instruction)(
            x, y if y.type == x.type else spread(builder, y, x.type.count), flags=_FUSE
        )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


@intrinsic
def minus_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total − x y."""
    return emitting(total(total, x, y), less_product)


@intrinsic
def conjugate(_: Any, x: Any) -> Any:
    return emitting(x(x), lambda b, x: [x[0], b.fneg(x[1])])


@intrinsic
def reciprocal(_: Any, x: Any) -> Any:
    """1 / x."""

    def emit(b: Any, value: Any) -> Any:
        if isinstance(x, Reals):
            return b.fdiv(ir.Constant(x.vector, 1.0), value)
        factor = b.fdiv(ir.Constant(x.vector, 1.0), _square(b, value))
        return [b.fmul(value[0], factor), b.fneg(b.fmul(value[1], factor))]

    return emitting(x(x), emit)


@intrinsic
def plus_squares(_: Any, total: Any, x: Any) -> Any:
    """total + (Re x)² + i (Im x)², which gathers a norm without leaving the working precision."""
    return emitting(
        x(x, x), lambda b, t, x: [b.fadd(t[i], b.fmul(x[i], x[i], flags=_FUSE), flags=_FUSE) for i in (0, 1)]
    )


@intrinsic
def real(_: Any, x: Any) -> Any:
    return emitting(x.reals(x), lambda b, value: _converted(b, value[0], x.reals.vector))


@intrinsic
def imaginary(_: Any, x: Any) -> Any:
    return emitting(x.reals(x), lambda b, value: _converted(b, value[1], x.reals.vector))


@intrinsic
def norm(_: Any, x: Any) -> Any:
    """|x|²."""
    return emitting(x.reals(x), lambda b, value: _square(b, [_converted(b, part, x.reals.vector) for part in value]))


@intrinsic
def complex_of(_: Any, like: Any, re: Any, im: Any) -> Any:
    """re + i im, in the precision of the matrix `like`. Each part is `Reals` or one number."""
    lanes = like.element
    kinds = [kind if isinstance(kind, Reals) else types.float64 for kind in (re, im)]

    def emit(b: Any, _: Any, *given: Any) -> Any:
        vectors = [x if isinstance(x.type, ir.VectorType) else spread(b, x, lanes.count) for x in given]
        return [_converted(b, vector, lanes.vector) for vector in vectors]

    return emitting(lanes(like, *kinds), emit)


@intrinsic
def from_table(_: Any, table: Any, index: Any) -> Any:
    """The complex number at this index of a table, in every lane."""
    lanes = Lanes(table.dtype)

    def emit(b: Any, table: Any, index: Any) -> Any:
        first = b.gep(table, [b.add(index, index)])
        return [spread(b, b.load(b.gep(first, [_INDEX(part)])), lanes.count) for part in (0, 1)]

    return emitting(lanes(table, types.intp), emit)


def _function(name: str) -> Any:
    """One of LLVM's functions of a real number, lane by lane."""

    def define(_: Any, x: Any) -> Any:
        def emit(b: Any, value: Any) -> Any:
            kind = ir.FunctionType(x.vector, [x.vector])
            return b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.{name}.v{x.count}f64"), [value])

        return emitting(x(x), emit)

    return intrinsic(define)


sqrt = _function("sqrt")
log = _function("log")
floor = _function("floor")


@intrinsic
def where_greater(_: Any, a: Any, b: Any, x: Any, y: Any) -> Any:
    """x in the lanes where a > b, and y in the others."""

    def emit(builder: Any, a: Any, b: Any, first: Any, second: Any) -> Any:
        greater = builder.fcmp_ordered(">", a, b)
        if isinstance(x, Reals):
            return builder.select(greater, first, second)
        return [builder.select(greater, first[i], second[i]) for i in (0, 1)]

    return emitting(x(a, b, x, y), emit)


@intrinsic
def any_greater(_: Any, a: Any, b: Any) -> Any:
    """Whether a > b in any lane."""
    bits = ir.IntType(a.count)

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(builder.fcmp_ordered(">", a, b), bits), bits(0))

    return emitting(types.boolean(a, b), emit)


def _members(builder: Any, pointer: Any, stride: Any, present: Any, count: int) -> list[Any]:
    """The address for each lane. Lanes beyond the `present` members repeat the last."""
    last = builder.sub(present, present.type(1))
    members = [builder.select(builder.icmp_signed("<", last, last.type(i)), last, last.type(i)) for i in range(count)]
    return [builder.gep(pointer, [builder.mul(member, stride)]) for member in members]


@intrinsic
def gather(_: Any, like: Any, pointer: Any, stride: Any, present: Any) -> Any:
    """Doubles that lie `stride` apart, for the lanes of the matrix `like`."""
    reals = like.element.reals

    def emit(b: Any, _: Any, pointer: Any, stride: Any, present: Any) -> Any:
        vector = ir.Constant(reals.vector, ir.Undefined)
        for lane, address in enumerate(_members(b, pointer, stride, present, reals.count)):
            vector = b.insert_element(vector, b.load(address), _INDEX(lane))
        return vector

    return emitting(reals(like, pointer, types.intp, types.intp), emit)


@intrinsic
def scatter(_: Any, x: Any, pointer: Any, stride: Any, present: Any) -> Any:
    """The reverse of `gather`."""

    def emit(b: Any, vector: Any, pointer: Any, stride: Any, present: Any) -> None:
        for lane, address in reversed(list(enumerate(_members(b, pointer, stride, present, x.count)))):
            b.store(b.extract_element(vector, _INDEX(lane)), address)

    return emitting(types.void(x, pointer, types.intp, types.intp), emit)


@intrinsic
def offset(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer, moved on by a number of its elements."""
    return emitting(pointer(pointer, types.intp), lambda b, pointer, count: b.gep(pointer, [count]))


@intrinsic
def doubles_at(_: Any, address: Any) -> Any:
    pointer = ir.DoubleType().as_pointer()
    return emitting(types.CPointer(types.float64)(types.intp), lambda b, address: b.inttoptr(address, pointer))


def _control_register(builder: Any, instruction: str, place: Any) -> None:
    byte = ir.IntType(8).as_pointer()
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [byte]), instruction)
    builder.call(function, [builder.bitcast(place, byte)])


@intrinsic
def flush_underflow(_: Any) -> Any:
    """Take numbers below the normal range as zero, and return the mode that `restore_mode` brings back.

    Evanescent waves soon fall below 10⁻³⁸, and some x86 processors are a hundred times slower on such numbers.
    """

    def emit(b: Any) -> Any:
        place = cgutils.alloca_once_value(b, _INDEX(0))
        if not is_x86():
            return b.load(place)
        _control_register(b, "llvm.x86.sse.stmxcsr", place)
        mode = b.load(place)
        b.store(b.or_(mode, _INDEX(_FLUSH_TO_ZERO)), place)
        _control_register(b, "llvm.x86.sse.ldmxcsr", place)
        return mode

    return emitting(types.int32(), emit)


@intrinsic
def restore_mode(_: Any, mode: Any) -> Any:
    def emit(b: Any, mode: Any) -> None:
        if is_x86():
            _control_register(b, "llvm.x86.sse.ldmxcsr", cgutils.alloca_once_value(b, mode))

    return emitting(types.void(types.int32), emit)
