"""A loop over users in random order spends most of its time waiting for memory, one miss after another.

It knows which users come next, so it can ask for their rows ahead. numba has no word for that; LLVM has.
"""

from typing import Any

from numpy.typing import NDArray

#: How many turns of a loop to ask ahead.
AHEAD = 8


def prefetch(array: NDArray[Any], place: Any) -> None:
    """In a kernel, has the processor begin to load that element. Any place is safe, and nothing changes."""


def teach_prefetch(numba: Any) -> None:
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, number = (
            context.make_array(signature.args[0])(context, builder, arguments[0]).data,
            ir.IntType(32),
        )
        address = builder.bitcast(builder.gep(data, [arguments[1]]), numba.core.cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # To read, to keep, and as data.

    instruction = numba.extending.intrinsic(lambda _, array, place: (numba.void(array, numba.int64), emit))
    numba.extending.overload(prefetch)(lambda array, place: lambda array, place: instruction(array, place))
