"""LAPACK's Cholesky routines in single precision, called so that other threads run meanwhile.

SciPy's wrappers hold the interpreter's lock, and NumPy's work in double precision.
"""

from collections.abc import Callable
from ctypes import CFUNCTYPE, byref, c_int, c_void_p

import numpy as np
from numba.extending import get_cython_function_address


def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return CFUNCTYPE(None, *[c_void_p] * n_arguments)(address)


_FACTOR, _INVERT, _SOLVE = _routine("spotrf", 5), _routine("strtri", 6), _routine("sposv", 8)
_HALF = b"L"  # as Fortran sees it, so the upper half of our rows


def definite_inverse(matrix: np.ndarray) -> np.ndarray | None:
    """Of a symmetric matrix, or None if it is not positive definite."""
    half, n, fault = np.triu(matrix).astype(np.float32, "C", copy=False), byref(c_int(len(matrix))), c_int()
    _FACTOR(_HALF, n, half.ctypes.data, n, byref(fault))
    if fault.value:
        return None
    _INVERT(_HALF, b"N", n, half.ctypes.data, n, byref(fault))
    return half @ half.T


def definite_solution(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Of a positive definite system."""
    factor, out = np.array(matrix, np.float32, order="C"), np.array(vector, np.float32)
    n, fault = byref(c_int(len(out))), c_int()
    _SOLVE(_HALF, n, byref(c_int(1)), factor.ctypes.data, n, out.ctypes.data, n, byref(fault))
    return np.linalg.solve(matrix, vector) if fault.value else out
