"""Matrix products that conjugate a factor, or add to their result, without the copies that NumPy would make.

They call SciPy's BLAS by its addresses, since its Python wrappers would stop the other threads.
"""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address

_ARGUMENTS = 13  # of Fortran's gemm, all by address
_ROUTINES = {
    np.dtype(kind): ctypes.CFUNCTYPE(None, *_ARGUMENTS * [ctypes.c_void_p])(
        get_cython_function_address("scipy.linalg.cython_blas", name)
    )
    for kind, name in ((np.complex64, "cgemm"), (np.complex128, "zgemm"))
}


def _gemm(way: bytes, left: np.ndarray, right: np.ndarray, kept: int, out: np.ndarray) -> None:
    """out = kept out + left @ right, or with the way b'C' left @ right†. All are contiguous matrices, none empty."""
    assert left.dtype == right.dtype == out.dtype
    assert left.flags.c_contiguous and right.flags.c_contiguous and out.flags.c_contiguous
    rows, inner = left.shape
    columns = out.shape[1]
    assert len(out) == rows and right.shape == ((columns, inner) if way == b"C" else (inner, columns))
    m, n, k, stride = (ctypes.byref(ctypes.c_int(size)) for size in (columns, rows, inner, right.shape[1]))
    factors = np.array([1, kept], out.dtype)
    one = factors.ctypes.data
    beta = one + factors.itemsize
    # Fortran sees each matrix transposed, and so takes the factors in the other order.
    _ROUTINES[out.dtype](
        way, b"N", m, n, k, one, right.ctypes.data, stride, left.ctypes.data, k, beta, out.ctypes.data, m
    )


def times_adjoint(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right†."""
    out = np.empty((len(left), len(right)), left.dtype)
    _gemm(b"C", np.ascontiguousarray(left), np.ascontiguousarray(right), 0, out)
    return out


def add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out += left @ right. `out` must be contiguous."""
    _gemm(b"N", np.ascontiguousarray(left), np.ascontiguousarray(right), 1, out)
