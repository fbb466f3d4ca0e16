"""Cholesky routines that release the GIL and work in place.

SciPy's Python wrappers of LAPACK hold the GIL, so dask's threads would take turns, and numpy has
no triangular solve. The routines that SciPy exports for Cython are therefore called through ctypes.
Matrices are C-ordered float64. A factor is the lower triangle; what lies above it is undefined.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from geosph.core.compiling import compiled
from geosph.core.sphere import Array

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_ABOVE = ~np.tri(64, dtype=bool)


@cache
def _routine(name: str) -> Any:
    """It takes the address of each argument."""
    module: Any = cython_blas if name in ("dtrsm", "dtrsv", "dtrmm") else cython_lapack
    capsule = module.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    return prototype(_capsule_pointer(capsule, signature))


def _integer(value: int) -> Any:
    # Eight little-endian bytes read the same whether LAPACK's integers are 32 or 64 bits wide.
    return ctypes.byref(ctypes.c_int64(value))


def _address(matrix: Array) -> int:
    if matrix.dtype != np.float64 or not matrix.flags.c_contiguous:
        raise TypeError("LAPACK needs a C-contiguous float64 array")
    return matrix.ctypes.data


def _in_place(name: str, matrix: Array, *flags: bytes) -> Array:
    size = len(matrix)
    info = ctypes.c_int64(0)
    if matrix.shape != (size, size):
        raise TypeError("LAPACK needs a square matrix")
    if size:
        _routine(name)(b"U", *flags, _integer(size), _address(matrix), _integer(size), ctypes.byref(info))
    if info.value or not np.isfinite(matrix.diagonal()).all():
        raise np.linalg.LinAlgError("matrix is not positive definite")
    return matrix


def cholesky(matrix: Array) -> Array:
    """Overwrite a positive definite matrix, read from its lower triangle, with its factor L."""
    return _in_place("dpotrf", matrix)


def invert_factor(factor: Array) -> Array:
    """L⁻¹, with zeros above the diagonal."""
    if len(factor) <= 400:
        return clear_upper(_in_place("dtrtri", factor.copy(), b"N"))
    # On large blocks, matrix products run far faster than dtrtri.
    half = len(factor) // 2
    inverse = np.zeros(factor.shape)
    top = inverse[:half, :half] = invert_factor(factor[:half, :half])
    bottom = inverse[half:, half:] = invert_factor(factor[half:, half:])
    inverse[half:, :half] = -multiply_lower(bottom, factor[half:, :half] @ top)
    return inverse


def invert_from_factor(factor: Array) -> Array:
    """Overwrite L with the whole of (LLᵀ)⁻¹."""
    return mirror_lower(_in_place("dpotri", factor))


def clear_upper(matrix: Array) -> Array:
    """Set what lies above the diagonal to zero."""
    if (size := len(matrix)) > 1:
        zero = ctypes.byref(ctypes.c_double(0))
        rest = _integer(size - 1)
        _routine("dlaset")(b"L", rest, rest, zero, zero, _address(matrix) + matrix.itemsize, _integer(size))
    return matrix


def mirror_lower(matrix: Array) -> Array:
    """Copy the lower triangle onto the upper one, in strips that stay in cache."""
    for start in range(0, len(matrix), len(_ABOVE)):
        stop = start + len(_ABOVE)
        corner = matrix[start:stop, start:stop]
        np.copyto(corner, corner.T, where=_ABOVE[: len(corner), : len(corner)])
        matrix[start:stop, stop:] = matrix[stop:, start:stop].T
    return matrix


def _triangular(name: str, factor: Array, columns: Array, transpose: bool) -> Array:
    """Overwrites `columns`. LAPACK sees the transposes, and so an upper factor that acts from the right."""
    size = len(factor)
    if len(columns) != size:
        raise TypeError("the right-hand side does not match the factor")
    if not columns.size:
        return columns
    matrix = (_address(factor), _integer(size), _address(columns))
    width = _integer(columns.size // size)
    if name == "dtrsm" and columns.size == size:
        _routine("dtrsv")(b"U", b"N" if transpose else b"T", b"N", _integer(size), *matrix, width)
    else:
        flags = (b"R", b"U", b"T" if transpose else b"N", b"N")
        one = ctypes.byref(ctypes.c_double(1))
        _routine(name)(*flags, width, _integer(size), one, *matrix, width)
    return columns


def solve_factor(factor: Array, columns: Array, *, transpose: bool = False, overwrite: bool = False) -> Array:
    """L⁻¹B, or L⁻ᵀB."""
    return _triangular(
        "dtrsm", factor, np.array(columns, float, order="C", copy=None if overwrite else True), transpose
    )


def multiply_lower(lower: Array, columns: Array) -> Array:
    """Overwrite B with LB. With `invert_factor`, about twice as fast as `solve_factor` for a wide B."""
    return _triangular("dtrmm", lower, columns, False)


def solve_cholesky(factor: Array, columns: Array) -> Array:
    """(LLᵀ)⁻¹B."""
    return solve_factor(factor, solve_factor(factor, columns), transpose=True, overwrite=True)


def pseudo_inverse(matrix: Array) -> Array:
    """Of a positive semidefinite matrix. On a tiny one, numpy's `pinv` takes several times as long."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.where(values > 1e-13 * values.max(initial=0), values, np.inf)) @ vectors.T


@compiled
def _take_lower(result: Array, matrix: Array, which: Array) -> None:
    for i in range(len(which)):
        row = result[i]
        source = matrix[which[i]]
        for j in range(i + 1):
            row[j] = source[which[j]]


def lower_submatrix(matrix: Array, which: Array) -> Array:
    """The lower triangle of matrix[np.ix_(which, which)], several times as fast."""
    result = np.zeros((len(which), len(which)))
    _take_lower(result, matrix, which.astype(np.uint64))
    return result


def root_of(covariance: Array) -> Array:
    """R with R Rᵀ = covariance, which may be singular, and may be a stack."""
    sizes, directions = np.linalg.eigh((covariance + covariance.mT) / 2)
    return directions * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ directions.mT
