import numba
import numpy as np
import pytest

from geosph.core import lanes


@numba.njit
def each_operation(given, pieces, found):
    a, b = lanes.load(given, 0), lanes.load(given, (1, 0))
    lanes.store(found, 0, (2 - a) * b / lanes.sqrt(a) + 1.5)
    lanes.store(found, 1, lanes.if_less(a, b, lanes.minimum(a, 3.0), lanes.maximum(b, 3.0)))
    lanes.store(found, 2, lanes.octaves(a))
    lanes.store(found, 3, lanes.piecewise_cubic(pieces, 1, a))
    lanes.store(found, 4, lanes.load_or_repeat(given[0], 2) - lanes.load_or_repeat(given, 1))
    return lanes.any_less(a, 0.0), lanes.any_less(a, given[0, -1] + 1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_operations_equal_numpys(dtype):
    rng, given, found = np.random.default_rng(0), lanes.lane_rows(2, dtype=dtype), lanes.lane_rows(5, dtype=dtype)
    given[:], pieces = rng.uniform(0.2, 9, given.shape), rng.normal(size=(2, 9, 4)).astype(dtype)
    a, b = given
    a[-1] = 0.1
    mantissa, exponent = np.frexp(a)
    expected = [
        (2 - a) * b / np.sqrt(a) + 1.5,
        np.where(a < b, np.minimum(a, 3), np.maximum(b, 3)),
        exponent + 2 * mantissa - 2,
        np.polynomial.polynomial.polyval(a % 1, pieces[1, a.astype(int)].T, tensor=False),
        a[2] - b,
    ]
    assert each_operation(given, pieces, found) == (False, True)
    np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)
    assert given.ctypes.data % 64 == 0
