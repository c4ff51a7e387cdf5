import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import GRID, grid_problem, slow

import jaxot

C = oracles.grid_cost(GRID, 2.5)


def expected(costs, a, b, reg, rho=None):
    b = b if rho else b * a.sum() / b.sum()
    ab, aa, bb = (
        oracles.sinkhorn(C, *pair, reg, rho).value
        for C, pair in zip(costs, [(a, b), (a, a), (b, b)], strict=True)
    )
    return ab - (aa + bb) / 2 + reg * (a.sum() - b.sum()) ** 2 / 2


@jax.jit
def divergences(A, B, reg, rho, tol):
    def divergence(a, b):
        result = jaxot.sinkhorn_divergence(
            grid_problem()[0], a, b, reg=reg, unbalanced=rho, tol=tol
        )
        return result.value, result.converged

    return jax.vmap(jax.value_and_grad(divergence, (0, 1), has_aux=True))(A, B)


@pytest.mark.parametrize("rho", [None, slow(2.0)])
@pytest.mark.parametrize("reg", [0.6, 0.05])
def test_value_and_gradient_and_exact_zero_at_equal_weights(reg, rho):
    _, a, b = grid_problem()
    b, direction = 1.5 * b if rho else b, a * np.cos(np.arange(30))
    A, B = np.stack([a, a]), np.stack([b, a])
    (value, converged), (da, db) = divergences(A, B, reg, rho, 1e-11)
    assert converged.all()
    assert_allclose(value[0], expected([C] * 3, a, b, reg, rho), rtol=1e-8)
    slope = oracles.slope(
        lambda t: expected([C] * 3, a + t * direction, b - t * direction, reg, rho)
    )
    assert_allclose((da[0] - db[0]) @ direction, slope, rtol=1e-5)
    (value, _), (da, db) = divergences(A, B, reg, rho, 1e-2)
    assert_allclose(np.r_[value[1], da[1], db[1]], 0, atol=1e-13)


def test_it_goes_negative_where_the_kernel_is_not_positive_definite():
    _, a, _ = grid_problem()
    a = np.full(30, 1 / 30)
    eigenvalues, eigenvectors = np.linalg.eigh(np.exp(-C / 6.25))
    step = 0.02 * (eigenvectors[:, 0] - eigenvectors[:, 0].mean())
    (value, _), _ = divergences(
        np.stack([a + step] * 2), np.stack([a - step] * 2), 6.25, None, 1e-11
    )
    assert eigenvalues[0] < 0
    assert value[0] < 0
    assert_allclose(value[0], expected([C] * 3, a + step, a - step, 6.25), rtol=1e-5)


@pytest.mark.slow
def test_self_costs_between_two_clouds():
    rng = np.random.default_rng(0)
    x, y = rng.random((9, 2)), rng.random((9, 2))
    weights, direction = np.full(9, 1 / 9), rng.normal(size=x.shape)

    def divergence(x):
        ab, aa, bb = (
            jaxot.costs.points(*pair, radius=0.5, max_neighbors=9)
            for pair in [(x, y), (x, x), (y, y)]
        )
        return jaxot.sinkhorn_divergence(ab, self_costs=(aa, bb), reg=0.03, tol=1e-10).value

    def dense(t):
        moved = x + t * direction
        costs = [
            np.minimum(oracles.distances(*pair), 0.5) ** 2
            for pair in [(moved, y), (moved, moved), (y, y)]
        ]
        return expected(costs, weights, weights, 0.03)

    value, gradient = jax.jit(jax.value_and_grad(divergence))(x)
    assert_allclose(value, dense(0), rtol=1e-8)
    assert_allclose((gradient * direction).sum(), oracles.slope(dense, 1e-6), rtol=1e-5)


def test_wrong_self_costs_are_named():
    cost, a, b = grid_problem()
    wide = jaxot.SparseCost.from_entries([], [], [], shape=(3, 4), background=1)
    with pytest.raises(ValueError, match="self_costs"):
        jaxot.sinkhorn_divergence(wide, reg=1)
    with pytest.raises(ValueError, match=r"self_costs\[1\] has shape"):
        jaxot.sinkhorn_divergence(cost, a, b, reg=1, self_costs=(cost, wide))
    with pytest.raises(TypeError, match="pair"):
        jaxot.sinkhorn_divergence(cost, a, b, reg=1, self_costs=cost)


@pytest.mark.parametrize("rho", [None, 2.0])
@pytest.mark.slow
def test_large_totals_do_not_drown_it_in_float32(rho):
    cost, a, b = grid_problem(np.float32)
    result = jaxot.sinkhorn_divergence(cost, 1e7 * a, 1e7 * b, reg=0.6, unbalanced=rho, tol=1e-5)
    # It is homogeneous in the total, of degree 1 if balanced.
    degree = 1 + 0.6 / (2 * rho + 0.6) if rho else 1
    a, b = np.float64(a), np.float64(b)
    assert_allclose(result.value, 1e7**degree * expected([C] * 3, a, b, 0.6, rho), rtol=1e-4)


CLOUD_COSTS = {
    "points": lambda x, y: jaxot.costs.points(x, y, radius=5, max_neighbors=len(y)),
    "knn": lambda x, y: jaxot.costs.knn(x, y, k=1, background=25, symmetric=True),
}


@pytest.mark.parametrize("builder", CLOUD_COSTS)
@pytest.mark.slow
def test_a_symmetric_matrix_between_two_clouds_is_not_their_self_cost(builder):
    build, x, y = CLOUD_COSTS[builder], np.array([0.0]), np.array([3.0])
    with pytest.raises(ValueError, match="self_costs"):
        jaxot.sinkhorn_divergence(build(x, y), reg=0.1)
    selves = build(x, x), build(y, y)
    with pytest.raises(ValueError, match=r"self_costs\[1\] is between two different clouds"):
        jaxot.sinkhorn_divergence(build(x, y), reg=0.1, self_costs=(selves[0], build(x, y)))
    assert_allclose(jaxot.sinkhorn_divergence(build(x, y), reg=0.1, self_costs=selves).value, 9)


@pytest.mark.slow
def test_two_traced_clouds_need_self_costs_unless_they_are_equal():
    solve = jax.jit(lambda x, y: jaxot.sinkhorn_divergence(CLOUD_COSTS["points"](x, y), reg=0.1))
    apart, equal = (solve(np.array([0.0]), np.array([y])) for y in (3.0, 0.0))
    assert apart.status == jaxot.Status.INVALID_INPUT
    assert np.isnan(apart.value)
    assert (equal.status, equal.value) == (jaxot.Status.CONVERGED, 0)


@pytest.mark.slow
def test_one_cloud_needs_no_self_costs_and_knn_names_its_symmetric_form():
    x, (_, a, b) = np.random.default_rng(0).random((30, 2)), grid_problem()
    with pytest.raises(ValueError, match="symmetric=True"):
        jaxot.sinkhorn_divergence(jaxot.costs.knn(x, x, k=4, background=1), a, b, reg=0.05)
    D = oracles.distances(x, x)
    near = np.sort(D, axis=1)[:, 3:4] >= D
    for cost, C in [
        (
            jaxot.costs.knn(x, x, k=4, background=1, symmetric=True),
            np.where(near | near.T, D**2, 1),
        ),
        (jaxot.costs.points(x, x.copy(), radius=0.4), np.minimum(D, 0.4) ** 2),
    ]:
        result = jaxot.sinkhorn_divergence(cost, a, b, reg=0.05, tol=1e-10)
        assert_allclose(result.value, expected([C] * 3, a, b, 0.05), rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cloud_is_at_exactly_zero_from_itself_and_never_below_it_nearby(dtype):
    rng = np.random.default_rng(0)
    for n, reg in [(20, 0.05), (30, 0.01), (31, 0.002)]:
        x = rng.random((n, 2)).astype(dtype)

        def divergence(y, x=x, reg=reg):
            cross = jaxot.costs.points(x, y, radius=0.9, max_neighbors=len(y))
            selves = [jaxot.costs.points(z, z, radius=0.9) for z in (x, y)]
            return jaxot.sinkhorn_divergence(cross, reg=reg, self_costs=selves).value

        assert divergence(x) == 0
        for y in (x[::-1], np.nextafter(x, 2, dtype=dtype), x + dtype(1e-5)):
            assert 0 <= divergence(y) < 1e-5
