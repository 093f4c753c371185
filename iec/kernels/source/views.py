"""A Numba type for a matrix of `Lanes`: a view of memory that it does not own.

It is indexed and sliced as in NumPy, and has `rows`, `columns` and `T`. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from iec.kernels.processor import vector_registers
from iec.kernels.source.simd import Lanes, less_product, parts

# A tile of t×t sums takes 2t² registers, and its factors 2t + 2 more.
TILE = 3 if vector_registers() >= 26 else 2
_SHAPE = ("rows", "columns", "row_stride", "column_stride")


class MatrixType(types.Type):
    def __init__(self, element: Lanes) -> None:
        self.element = element
        super().__init__(name=f"Matrix({element})")


@register_model(MatrixType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, matrix: MatrixType) -> None:
        members = [("first", types.CPointer(matrix.element)), *((name, types.intp) for name in _SHAPE)]
        super().__init__(manager, matrix, members)


make_attribute_wrapper(MatrixType, "rows", "rows")
make_attribute_wrapper(MatrixType, "columns", "columns")


def _fields(context: Any, builder: Any, kind: Any, value: Any = None) -> Any:
    return cgutils.create_struct_proxy(kind)(context, builder, value)


def _made(context: Any, builder: Any, kind: Any, first: Any, *shape: Any) -> Any:
    matrix = _fields(context, builder, kind)
    matrix.first = first
    for name, value in zip(_SHAPE, shape, strict=True):
        setattr(matrix, name, value)
    return matrix._getvalue()


def _address(builder: Any, a: Any, i: Any, j: Any) -> Any:
    return builder.gep(a.first, [builder.add(builder.mul(i, a.row_stride), builder.mul(j, a.column_stride))])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = MatrixType

    def resolve_T(self, matrix: MatrixType) -> MatrixType:
        return matrix


@lower_getattr(MatrixType, "T")
def _transposed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    a = _fields(context, builder, kind, value)
    return _made(context, builder, kind, a.first, a.columns, a.rows, a.column_stride, a.row_stride)


def _is_slice(index: Any) -> bool:
    return isinstance(index[0], types.SliceType)


@type_callable(operator.getitem)
def _type_of_item(_: Any) -> Any:
    def result(a, index):  # type: ignore[no-untyped-def]  # Numba reads this signature
        if isinstance(a, MatrixType):
            return a if _is_slice(index) else a.element
        return None

    return result


@type_callable(operator.setitem)
def _type_of_assignment(_: Any) -> Any:
    def result(a, index, value):  # type: ignore[no-untyped-def]  # Numba reads this signature
        return types.void if isinstance(a, MatrixType) and value == a.element else None

    return result


@lower_builtin(operator.getitem, MatrixType, types.BaseTuple)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args
    a = _fields(context, builder, kind, arguments[0])
    along = cgutils.unpack_tuple(builder, arguments[1])
    if not _is_slice(index):
        return builder.load(_address(builder, a, *along))
    slices = [_fields(context, builder, types.slice2_type, one) for one in along]
    lengths = []
    for part, whole in zip(slices, (a.rows, a.columns), strict=True):
        stop = builder.select(builder.icmp_signed("<", part.stop, whole), part.stop, whole)
        lengths.append(builder.sub(stop, part.start))
    first = _address(builder, a, slices[0].start, slices[1].start)
    return _made(context, builder, kind, first, *lengths, a.row_stride, a.column_stride)


@lower_builtin(operator.setitem, MatrixType, types.BaseTuple, Lanes)
def _assign(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    a = _fields(context, builder, signature.args[0], arguments[0])
    builder.store(arguments[2], _address(builder, a, *cgutils.unpack_tuple(builder, arguments[1])))
    return context.get_dummy_value()


@intrinsic
def memory_at(_: Any, pointer: Any) -> Any:
    """An empty matrix, for `view` to start from. The pointer gives its precision, and must be aligned to an element."""
    kind = MatrixType(Lanes(pointer.dtype))

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.bitcast(arguments[0], kind.element.layout.as_pointer())
        return _made(context, builder, kind, first, *[cgutils.intp_t(0)] * len(_SHAPE))

    return kind(pointer), generate


@intrinsic
def view(_: Any, base: Any, start: Any, rows: Any, columns: Any, row_stride: Any, column_stride: Any) -> Any:
    """The matrix that begins `start` elements after `base` does."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.gep(_fields(context, builder, base, arguments[0]).first, [arguments[1]])
        return _made(context, builder, base, first, *arguments[2:])

    return base(base, *[types.intp] * 5), generate


@intrinsic
def lane_count(_: Any, a: Any) -> Any:
    return types.intp(a), lambda *_: cgutils.intp_t(a.element.count)


def _tile(height: int, width: int) -> Callable[..., None]:
    """The kernel for a tile of c from (i, j), held in registers: c = a b if `fresh`, and otherwise c −= a b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        c, a, b = (_fields(context, builder, signature.args[0], matrix) for matrix in arguments[:3])
        i, j, fresh = arguments[3:]
        rows = [builder.add(i, i.type(n)) for n in range(height)]
        columns = [builder.add(j, j.type(n)) for n in range(width)]
        places = [_address(builder, c, row, column) for row in rows for column in columns]
        sums = [cgutils.alloca_once_value(builder, signature.args[0].element.layout(None)) for _ in places]
        with builder.if_then(builder.not_(fresh)):
            for total, place in zip(sums, places, strict=True):
                builder.store(builder.load(place), total)
        with cgutils.for_range(builder, a.columns) as k:
            right = [parts(builder, builder.load(_address(builder, b, k.index, column))) for column in columns]
            for n, row in enumerate(rows):
                left = parts(builder, builder.load(_address(builder, a, row, k.index)))
                for total, factor in zip(sums[n * width :], right, strict=False):
                    less = less_product(builder, parts(builder, builder.load(total)), left, factor)
                    builder.store(cgutils.make_anonymous_struct(builder, less), total)
        with builder.if_else(fresh) as (negated, as_it_is):
            with negated:
                for total, place in zip(sums, places, strict=True):
                    opposite = [builder.fneg(part) for part in parts(builder, builder.load(total))]
                    builder.store(cgutils.make_anonymous_struct(builder, opposite), place)
            with as_it_is:
                for total, place in zip(sums, places, strict=True):
                    builder.store(builder.load(total), place)
        return context.get_dummy_value()

    def define(_: Any, c: Any, a: Any, b: Any, i: Any, j: Any, fresh: Any) -> Any:
        return types.void(c, a, b, types.intp, types.intp, types.boolean), generate

    return intrinsic(define)


whole_tile = _tile(TILE, TILE)
column_tile = _tile(TILE, 1)
row_tile = _tile(1, TILE)
single_tile = _tile(1, 1)
