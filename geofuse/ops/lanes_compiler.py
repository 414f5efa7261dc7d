"""Teaches numba the functions of `lanes`, as LLVM's vectors. LLVM maps those to any processor's own instructions."""

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, lower_cast, models, overload, register_model, type_callable

from geofuse.ops import lanes
from geofuse.ops.lanes import LANES

_BIT, _BYTE, _INT, _INDEX = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_FLOATS, _BITS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_BIT, LANES)
_FETCHED_AHEAD = 8192  # bytes
_INLINED = {"forceinline": True, "_nrt": False}  # with no counting of references
_IMAGE = types.float32[:, ::1]
_SPAN = ir.LiteralStructType([_INDEX, _INDEX])  # of a run: its first index, and how many are left from there


class _Floats(types.Type):
    def unify(self, _: Any, other: Any) -> Any:
        """A sum may start from a plain 0."""
        return self if isinstance(other, types.Number) else None


class _Truths(types.Type):
    def unify(self, _: Any, other: Any) -> Any:
        """numba may meet a comparison while it still takes such a sum for a number."""
        return self if other == types.boolean else None


class _Run(types.Type):
    def __init__(self, stride: int = 1, is_padded: bool = False) -> None:
        self.stride, self.is_padded = stride, is_padded
        super().__init__(f"run{stride}{'padded' * is_padded}")


class _Runs(types.SimpleIteratorType):
    pass


floats, truths, runs = _Floats("floats"), _Truths("truths"), _Runs("runs", _Run())
for _kind, _form in (_Floats, _FLOATS), (_Truths, _BITS), (_Run, _SPAN), (_Runs, _SPAN.as_pointer()):
    register_model(_kind)(lambda manager, kind, form=_form: models.PrimitiveModel(manager, kind, form))


def _splat(builder: Any, value: Any, count: int = LANES) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, count)(None), value, _INT(0))
    return _shuffle(builder, one, one, [0] * count)


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(list(order)))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@lower_cast(types.Number, _Floats)
def _spread(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    return _splat(builder, context.cast(builder, value, kind, types.float32))


def _define(function: Any, takes: Sequence[Any], gives: Any, build: Callable[..., Any]) -> None:
    """``build`` gets LLVM's builder and the arguments. Where it takes `floats`, all but one may be plain numbers."""
    choices = [(_Floats, types.Number) if kind is floats else (type(kind),) for kind in takes]

    def typer(kinds: Sequence[Any]) -> Any:
        ours = not all(isinstance(kind, types.Number) for kind in kinds) or floats not in takes
        return gives if ours and all(map(isinstance, kinds, choices)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        given = zip(values, signature.args, takes, strict=True)
        return build(builder, *(one[0] if isinstance(one[1], _Run) else context.cast(builder, *one) for one in given))

    # numba reads the number of arguments from the typer's signature.
    typers = lambda a: typer([a]), lambda a, b: typer([a, b]), lambda a, b, c: typer([a, b, c])
    type_callable(function)(lambda _: typers[len(takes) - 1])
    for kinds in product(*choices):
        if floats not in takes or set(kinds) != {types.Number}:
            lower_builtin(function, *kinds)(lower)


for _name, _code in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    for _function in getattr(operator, _name), getattr(operator, f"i{_name}"):
        _define(_function, [floats] * 2, floats, lambda b, x, y, code=_code: getattr(b, code)(x, y))
for _function, _code in (operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">="):
    _define(_function, [floats] * 2, truths, lambda b, x, y, code=_code: b.fcmp_ordered(code, x, y))
_define(operator.eq, [floats] * 2, truths, lambda b, x, y: b.fcmp_ordered("==", x, y))
_define(operator.ne, [floats] * 2, truths, lambda b, x, y: b.fcmp_unordered("!=", x, y))
_define(operator.and_, [truths] * 2, truths, lambda b, x, y: b.and_(x, y))
_define(operator.or_, [truths] * 2, truths, lambda b, x, y: b.or_(x, y))
_define(operator.neg, [floats], floats, lambda b, x: b.fneg(x))
_define(abs, [floats], floats, lambda b, x: _call(b, f"llvm.fabs.v{LANES}f32", _FLOATS, x))
_define(lanes.floor, [floats], floats, lambda b, x: _call(b, f"llvm.floor.v{LANES}f32", _FLOATS, x))
_define(lanes.where, [truths, floats, floats], floats, lambda b, *values: b.select(*values))
_define(lanes.lesser, [floats] * 2, floats, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_define(lanes.greater, [floats] * 2, floats, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_define(lanes.anywhere, [truths], types.boolean, lambda b, x: _call(b, f"llvm.vector.reduce.or.v{LANES}i1", _BIT, x))


def _define_for_numbers(function: Any, compare: Any) -> None:
    def choose(first: Any, second: Any) -> Any:
        return first if compare(first, second) else second

    @overload(function)
    def typer(first: Any, second: Any) -> Any:
        return None if floats in (first, second) else choose


_define_for_numbers(lanes.lesser, operator.lt)
_define_for_numbers(lanes.greater, operator.gt)


def _extremes(builder: Any, values: Any) -> Any:
    whole = builder.fptosi(values, ir.VectorType(_INT, LANES))
    ends = (_call(builder, f"llvm.vector.reduce.{end}.v{LANES}i32", _INT, whole) for end in ("smin", "smax"))
    return cgutils.pack_array(builder, [builder.sext(end, _INDEX) for end in ends])


def _run(builder: Any, start: Any, stop: Any) -> Any:
    return cgutils.pack_struct(builder, [start, builder.sub(stop, start)])


_define(lanes.extremes, [floats], types.UniTuple(types.int64, 2), _extremes)
_define(lanes.start_of, [_Run()], types.int64, lambda b, at: b.extract_value(at, 0))
_define(lanes.padded, [_Run()], _Run(is_padded=True), lambda b, at: b.insert_value(at, _INDEX(LANES), 1))
_define(lanes.run, [types.int64] * 2, _Run(), _run)
_define(lanes.runs, [types.int64] * 2, runs, lambda b, *ends: cgutils.alloca_once_value(b, _run(b, *ends)))


@lower_builtin("iternext", _Runs)
@iternext_impl(RefType.UNTRACKED)
def _next_run(context: Any, builder: Any, signature: Any, values: Sequence[Any], result: Any) -> None:
    start, left = cgutils.unpack_tuple(builder, span := builder.load(values[0]), 2)
    result.set_valid(builder.icmp_signed(">", left, _INDEX(0)))
    result.yield_(span)
    step = _INDEX(LANES)
    builder.store(cgutils.pack_struct(builder, [builder.add(start, step), builder.sub(left, step)]), values[0])


def _define_move(function: Any, code: str) -> None:
    @type_callable(function)
    def typer(_: Any) -> Any:
        return lambda at, by: at if isinstance(at, _Run) and isinstance(by, types.Integer) else None

    @lower_builtin(function, _Run, types.Integer)
    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        by = context.cast(builder, values[1], signature.args[1], types.int64)
        return builder.insert_value(values[0], getattr(builder, code)(builder.extract_value(values[0], 0), by), 0)


_define_move(operator.add, "add")
_define_move(operator.sub, "sub")


@type_callable(operator.mul)
def _type_stride(_: Any) -> Any:
    return lambda by, at: _Run(by.literal_value) if isinstance(by, types.IntegerLiteral) and at == _Run() else None


@lower_builtin(operator.mul, types.IntegerLiteral, _Run)
def _stride(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    start = builder.mul(builder.extract_value(values[1], 0), _INDEX(signature.return_type.stride))
    return builder.insert_value(values[1], start, 0)


def _transfer(context: Any, builder: Any, pointer: Any, left: Any, stride: int, stored: Any = None) -> Any:
    """Load or store a run, and touch no memory beyond its last element."""
    kind, size = pointer.type.pointee, LANES * stride
    vector, align = ir.VectorType(kind, size), context.get_abi_alignment(kind)
    pointer, name = builder.bitcast(pointer, vector.as_pointer()), f"v{size}{'i8' if kind == _BYTE else 'f32'}.p0"
    is_whole = builder.icmp_signed(">=", left, _INDEX(LANES + (stride > 1)))

    def masked() -> Any:
        count = builder.trunc(builder.select(builder.icmp_signed("<", left, _INDEX(LANES)), left, _INDEX(LANES)), _INT)
        order = ir.VectorType(_INT, size)([LANES if at % stride else at // stride for at in range(size)])
        mask = builder.icmp_signed("<", order, _splat(builder, count, size))
        if stored is None:
            return _call(builder, f"llvm.masked.load.{name}", vector, pointer, _INT(align), mask, vector(None))
        return _call(builder, f"llvm.masked.store.{name}", ir.VoidType(), stored, pointer, _INT(align), mask)

    # Even where the processor has masks they are slow, so only a short run uses them.
    slot = cgutils.alloca_once(builder, vector)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(stored, pointer, align) if stored else builder.store(builder.load(pointer, align=align), slot)
        with part:
            masked() if stored else builder.store(masked(), slot)
    return builder.load(slot)


def _place(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> tuple[Any, Any, int]:
    """Return the address, the length and the stride of a run in an array."""
    (array_kind, index_kind), (array, index) = kinds[:2], values[:2]
    parts = [(index, index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True))
    *rows, (span, run) = parts
    start, left = cgutils.unpack_tuple(builder, span, 2)
    places = [*(context.cast(builder, *row, types.int64) for row in rows), start]
    array = context.make_array(array_kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, array_kind, array, places)
    if not run.is_padded:  # an image, which is larger than the cache; the processor would not fetch it early enough
        ahead = builder.gep(builder.bitcast(pointer, _BYTE.as_pointer()), [_INDEX(_FETCHED_AHEAD)])
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), ahead, _INT(0), _INT(3), _INT(1))
    return pointer, left, run.stride


def _indexes(array: Any, index: Any) -> bool:
    *rows, last = index if isinstance(index, types.BaseTuple) and len(index) else [index]
    return isinstance(last, _Run) and array.layout == "C" and array.ndim == len(rows) + 1


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        pointer, left, stride = _place(context, builder, signature.args, values)
        loaded = _transfer(context, builder, pointer, left, stride)
        loaded = _shuffle(builder, loaded, loaded, range(0, LANES * stride, stride))
        return builder.icmp_unsigned("!=", loaded, loaded.type(None)) if signature.return_type is truths else loaded

    assert array.dtype in (types.float32, types.boolean)
    return (truths if array.dtype == types.boolean else floats)(array, index), lower


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        pointer, left, stride = _place(context, builder, signature.args, values)
        assert stride == 1 and array.dtype == types.float32
        _transfer(context, builder, pointer, left, 1, context.cast(builder, values[2], signature.args[2], floats))
        return context.get_dummy_value()

    return types.none(array, index, value), lower


@overload(operator.getitem, jit_options=_INLINED)
def _getitem(array: Any, index: Any) -> Any:
    def load(array: Any, index: Any) -> Any:
        return _load(array, index)

    return load if _indexes(array, index) else None


@overload(operator.setitem, jit_options=_INLINED)
def _setitem(array: Any, index: Any, value: Any) -> Any:
    def store(array: Any, index: Any, value: Any) -> Any:
        _store(array, index, value)

    return store if _indexes(array, index) else None


@type_callable(lanes.transpose)
def _type_transpose(_: Any) -> Any:
    sources = _IMAGE, _IMAGE.copy(readonly=True)
    return lambda source, top, left, target, row, col: types.none if source in sources and target == _IMAGE else None


@lower_builtin(lanes.transpose, *[types.Array, types.Integer, types.Integer] * 2)
def _transpose(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    def rows(image: Any, top: Any, left: Any) -> Iterator[tuple[Any, Any]]:
        image = context.make_array(_IMAGE)(context, builder, image)
        height, width = cgutils.unpack_tuple(builder, image.shape)
        for row in (builder.add(top, _INDEX(at)) for at in range(LANES)):
            length = builder.select(builder.icmp_signed("<", row, height), builder.sub(width, left), _INDEX(0))
            yield cgutils.get_item_pointer(context, builder, _IMAGE, image, [row, left]), length

    lines, half = [_transfer(context, builder, *row, 1) for row in rows(*values[:3])], LANES // 2
    for _ in range(LANES.bit_length() - 1):  # each round is a perfect shuffle
        orders = [[start + at // 2 + at % 2 * LANES for at in range(LANES)] for start in (0, half)]
        lines = [_shuffle(builder, lines[at], lines[at + half], order) for at in range(half) for order in orders]
    for row, line in zip(rows(*values[3:]), lines, strict=True):
        _transfer(context, builder, *row, 1, line)
    return context.get_dummy_value()
