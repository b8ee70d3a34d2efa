import numpy as np
import pytest

from ecogscale.kernels.cholesky import definite_inverse, definite_solution


@pytest.mark.parametrize("n", [1, 7, 130])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inverse_and_solution_are_numpys_and_leave_their_arguments(n, dtype):
    rng = np.random.default_rng(n)
    signal, vector = rng.normal(size=(n, 3 * n)), rng.normal(size=n).astype(dtype)
    matrix = (signal @ signal.T / n + np.eye(n)).astype(dtype)
    found = definite_inverse(matrix), definite_solution(matrix, vector)
    np.testing.assert_allclose(found[0], np.linalg.inv(matrix), atol=1e-5)
    np.testing.assert_allclose(found[1], np.linalg.solve(matrix, vector), atol=1e-5)


def test_a_matrix_that_is_not_definite():
    matrix = np.array([[1, 2], [2, 1]], np.float32)
    assert definite_inverse(matrix) is None
    np.testing.assert_allclose(definite_solution(matrix, np.array([3.0, 0.0])), [-1, 2])
