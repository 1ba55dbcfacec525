"""Asking the processor for memory before a kernel reads it."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dist_train.common.lanes import intrinsic

READ, KEEP_CLOSE, DATA = 0, 3, 1  # the arguments of LLVM's prefetch


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache. An index out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (READ, KEEP_CLOSE, DATA))])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


prefetch: Callable[[Any, Any], None] = intrinsic(_prefetch)
