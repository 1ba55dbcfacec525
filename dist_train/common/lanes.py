"""For kernels: sixteen floats that are computed on together, and stay in vector registers.

Numba keeps a small array in memory, which costs a tight loop most of its speed. LLVM splits lanes
into whatever vectors the CPU has. Lanes take `+`, `-` and `*`, with each other and with numbers.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
Lanes: TypeAlias = Any
Emit: TypeAlias = Callable[..., ir.Value]  # from a builder and vectors

intrinsic: Any = extending.intrinsic  # numba types it as if it could not be called
_INDEX = ir.IntType(32)
_WHOLE = ir.VectorType(_INDEX, LANES)


class LanesType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        vector = ir.VectorType(element, LANES)
        super().__init__(manager, kind, vector)  # type: ignore[no-untyped-call]


def _item(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    vector = context.get_value_type(LanesType(kind.dtype))
    return builder.bitcast(_item(context, builder, kind, array, index), vector.as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, LANES), None)
    first = builder.insert_element(empty, number, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_WHOLE, None))


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return (LanesType(array.dtype)(array, types.intp), emit) if array.layout == "C" else None


def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    fits = array.layout == "C" and lanes == LanesType(array.dtype)
    return (types.void(array, types.intp, lanes), emit) if fits else None


def _spread(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, builder.load(_item(context, builder, array, *values)))

    return (LanesType(array.dtype)(array, types.intp), emit) if array.layout == "C" else None


def _greatest(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for step in (8, 4, 2, 1):
            order = ir.Constant(_WHOLE, [lane ^ step for lane in range(LANES)])
            vector = _larger(builder, vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, _INDEX(0))

    return lanes.dtype(lanes), lambda context, builder, signature, values: emit(builder, *values)


def _lowered(emit: Emit) -> Callable[..., Any]:
    """Wrap `emit` as a numba lowering that first turns numbers among its arguments into lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, vectors = signature.return_type, []
        for kind, value in zip(signature.args, values, strict=True):
            if not isinstance(kind, LanesType):
                value = _repeated(builder, context.cast(builder, value, kind, result.dtype))
            vectors.append(value)
        return emit(builder, *vectors)

    return lower


def _define(function: Callable[..., Any], emit: Emit) -> None:
    """Give a function of two arguments its meaning for lanes."""

    def result(one: Any, other: Any) -> Any:
        return next((kind for kind in (one, other) if isinstance(kind, LanesType)), None)

    type_callable(function)(lambda context: result)
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(_lowered(emit))


def _unary(emit: Emit) -> Callable[[Lanes], Lanes]:
    return intrinsic(lambda _, lanes: (lanes(lanes), _lowered(emit)))


def _library(name: str) -> Emit:
    def emit(builder: Any, vector: Any) -> Any:
        full_name = f"llvm.{name}.v{LANES}{vector.type.element.intrinsic_name}"
        signature = ir.FunctionType(vector.type, [vector.type])
        return builder.call(get_or_insert_function(builder.module, signature, full_name), [vector])

    return emit


def _larger(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


def maximum(one: Lanes, other: Lanes) -> Lanes:
    raise NotImplementedError("only for kernels")


_define(maximum, _larger)
_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.iadd, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))

# An array counts as flat, and nothing checks its bounds.
load: Callable[[Any, int], Lanes] = intrinsic(_load)
store: Callable[[Any, int, Lanes], None] = intrinsic(_store)
spread: Callable[[Any, int], Lanes] = intrinsic(_spread)  # one item, in every lane
greatest: Callable[[Lanes], float] = intrinsic(_greatest)
library_exp, library_log = _unary(_library("exp")), _unary(_library("log"))  # lane by lane
# For float32: its bits as a number, and the float whose exponent is its lowest eight bits.
bits_as_number = _unary(lambda builder, v: builder.sitofp(builder.bitcast(v, _WHOLE), v.type))
low_bits_as_exponent = _unary(
    lambda builder, v: builder.bitcast(
        builder.shl(builder.bitcast(v, _WHOLE), ir.Constant(_WHOLE, [23] * LANES)), v.type
    )
)
