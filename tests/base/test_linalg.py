"""The linear algebra against NumPy's and SciPy's, for one matrix, for lanes, and under a trace."""

import jax
import numpy as np
import pytest
from scipy import linalg as reference

from gmmjax.base import linalg
from tests.common import close

LANES = 3
# On both sides of the orders at which loops give way to LAPACK.
orders = pytest.mark.parametrize("order", [1, 3, 12, 40])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(LANES, *shape))


def covariances(order):
    rows = normal(2 * order + 3, order)
    return rows.mT @ rows


def units(order):
    return 10.0 ** np.random.default_rng(1).integers(-8, 9, order)


def near(found, expected, tol=1e-10):
    np.testing.assert_allclose(
        found, np.broadcast_to(expected, found.shape), tol, tol, equal_nan=False
    )


@orders
def test_products(run, order):
    def products(a, b, v, square):
        return (
            linalg.times(a, b),
            linalg.times(a, v),
            linalg.gram(a),
            linalg.sandwich(a, square),
            linalg.weighted_by(a, v),
            linalg.diagonal(square),
            linalg.as_diagonal(v),
        )

    a, b, square = normal(order + 1, order), normal(order, 2, seed=1), normal(order, order, seed=2)
    v = b[..., :1]
    expected = [a @ b, (a @ v)[..., 0], a.mT @ a, a @ square @ a.mT, (a.mT @ a @ v)[..., 0]]
    expected += [np.diagonal(square, axis1=1, axis2=2), np.eye(order) * v]
    for pair in zip(run(products, a, b, v[..., 0], square), expected, strict=True):
        near(*pair)


@orders
def test_whiten_inverts_choleskys_factor_in_any_units(run, order):
    cov, scale = covariances(order), units(order)
    whitener, regular = run(linalg.whiten, cov * scale * scale[:, None])
    assert regular.all()
    near(whitener * scale, [reference.inv(reference.cholesky(c, lower=True)) for c in cov])


@pytest.mark.parametrize("order", [3, 12, 40])
@pytest.mark.parametrize("fault", ["dependent", "indefinite", "constant", "not finite"])
def test_a_bad_covariance_is_flagged_and_spoils_no_other(run, order, fault):
    rows = normal(2 * order, order)
    rows[1, :, -1] = {"dependent": rows[1, :, 0] - rows[1, :, 1], "constant": 0}.get(fault, 1)
    cov = rows.mT @ rows
    cov[1, -1, -1] *= {"indefinite": -1, "not finite": np.nan}.get(fault, 1)
    with np.errstate(all="ignore"):
        whitener, regular = run(linalg.whiten, cov)
    assert regular.tolist() == [True, False, True]
    near((whitener @ cov @ whitener.mT)[regular], np.eye(order))


@orders
def test_square_root_is_choleskys_factor_and_allows_a_singular_matrix(run, order):
    cov, scale = covariances(order), units(order)
    cov[1] = np.outer(*[normal(order)[0]] * 2)
    root = run(linalg.square_root, cov * scale * scale[:, None]) / scale
    near(root.mT @ root, cov)
    near(root[0], reference.cholesky(cov[0]))


@pytest.mark.parametrize("order", [3, 40])
def test_semidefinite_matrices_are_told_from_indefinite_ones(run, order):
    vectors = reference.qr(normal(order, order)[0])[0]
    values = np.ones((LANES, 1, order))
    values[:, 0, 0] = [0.1, 0, -1e-4]
    with np.errstate(all="ignore"):
        found = run(linalg.is_semidefinite, vectors * values @ vectors.T)
    assert found.tolist() == [True, True, False]


@orders
def test_least_squares_in_any_units(run, order):
    def solve(a, y):
        basis = linalg.orthonormalize(a)
        return linalg.times(basis.solver, y), linalg.residual_of(y, basis), basis.kept

    a, y, scale = normal(2 * order + 1, order), normal(2 * order + 1, seed=1), units(order)
    slopes, residuals, kept = run(solve, a * scale, y)
    expected = np.array([reference.lstsq(*pair)[0] for pair in zip(a, y, strict=True)])
    assert kept.all()
    near(slopes * scale, expected)
    near(residuals, y - (a @ expected[..., None])[..., 0])


@pytest.mark.parametrize("order", [4, 40])
def test_a_column_that_depends_on_earlier_ones_is_left_out(run, order):
    a = normal(2 * order, order)
    a[1, :, 2] = 3 * a[1, :, 0] - a[1, :, 1]
    kept, vectors = run(lambda a: ((b := linalg.orthonormalize(a)).kept, b.vectors), a)
    assert np.argwhere(~kept).tolist() == [[1, 2]]
    span = reference.orth(a[1])
    near(vectors[1].T @ vectors[1], span @ span.T)


def test_the_precise_basis_stays_orthogonal_for_nearly_dependent_columns(run):
    powers = (2 + 0.1 * normal(30, 1)) ** np.arange(7)
    assert np.linalg.cond(powers).min() > 1e9
    vectors = run(lambda a: linalg.precise_basis(a).vectors, powers)
    near(vectors @ vectors.mT, np.eye(7), 1e-14)
    near(vectors.mT @ vectors @ powers, powers)


@orders
def test_eigenvalues_and_vectors(run, order):
    matrix = covariances(order) - order * np.eye(order)
    values, vectors = run(linalg.eigen, matrix)
    near(values, [reference.eigvalsh(m) for m in matrix])
    near(matrix @ vectors, vectors * values[:, None])
    near(vectors.mT @ vectors, np.eye(order))


@pytest.mark.parametrize("order", [3, 40])
def test_the_derivative_of_a_whitened_length(order):
    cov, v = covariances(order)[0], normal(order)[0]
    slope = jax.jit(jax.grad(lambda c: ((linalg.whiten((c + c.T) / 2)[0] @ v) ** 2).sum()))(cov)
    solved = reference.solve(cov, v)
    close(slope, -np.outer(solved, solved))


def test_redundant_rows_are_the_later_ones():
    a, b, c = normal(20)
    assert linalg.redundant_rows(np.cov([a, b, 1e9 * (a - b), 1e-9 * c, 0 * a])) == [2, 4]
