"""scipy's BLAS matrix product, callable from kernels on parts of flat arrays."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from probetrace.linalg.kernels.lanes import intrinsic

PLAIN, TRANSPOSED, ADJOINT = (ord(each) for each in "NTC")

# By name, since a kernel that held an address could not be cached.
for _name in ("dgemm", "zgemm"):
    binding.add_symbol(f"probetrace_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name))


@intrinsic
def multiply(_: Any, shape: Any, alpha: Any, left: Any, right: Any, beta: Any, target: Any) -> Any:
    """target = alpha op(left) op(right) + beta target, where `shape` is (rows, columns, terms of each sum).

    A matrix is (flat array, offset, distance between its rows), and a factor has its op as a fourth item.
    """
    dtype = target[0].dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def by_reference(value: Any, kind: Any, wanted: Any) -> Any:
            slot = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))
            return builder.bitcast(slot, cgutils.voidptr_t)

        def item(argument: int, place: int, wanted: Any) -> Any:
            return by_reference(builder.extract_value(values[argument], place), signature.args[argument][place], wanted)

        def matrix(argument: int) -> list[Any]:
            kinds, (array, offset) = (
                signature.args[argument],
                (builder.extract_value(values[argument], n) for n in (0, 1)),
            )
            data = context.make_array(kinds[0])(context, builder, array).data
            start = builder.gep(data, [context.cast(builder, offset, kinds[1], types.intp)])
            return [builder.bitcast(start, cgutils.voidptr_t), item(argument, 2, types.int32)]

        alpha, beta = (by_reference(values[n], signature.args[n], dtype) for n in (1, 4))
        # BLAS reads by columns, so it is asked for the transposed product.
        arguments = [item(3, 3, types.int8), item(2, 3, types.int8), *(item(0, n, types.int32) for n in (1, 0, 2))]
        arguments += [alpha, *matrix(3), *matrix(2), beta, *matrix(5)]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(arguments))
        name = "probetrace_zgemm" if isinstance(dtype, types.Complex) else "probetrace_dgemm"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return context.get_dummy_value()

    return types.none(shape, alpha, left, right, beta, target), generate
