"""Ordinary input is accepted. Inputs are float64 NumPy, and JAX is in float32."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import slow

import jaxot
from jaxot import costs

pytestmark = pytest.mark.usefixtures("default_config")

eager_and_jit = pytest.mark.parametrize("run", [lambda f: f, slow(jax.jit)], ids=["eager", "jit"])

X, Y = np.random.default_rng(0).normal(size=(2, 20, 16))
UNIFORM = np.full(20, 1 / 20)
WEIGHTS = np.r_[UNIFORM, np.zeros(30)]
COSINES = 1 - X @ Y.T / np.outer(np.linalg.norm(X, axis=1), np.linalg.norm(Y, axis=1))


def padded(cloud, filler):
    return np.r_[cloud, np.full((30, 16), filler)]


def value_and_status(build, x, y, weights, reg):
    sol = jaxot.sinkhorn(build(x, y), weights, weights, reg=reg)
    return sol.value, sol.status


@eager_and_jit
def test_far_padding_in_many_dimensions(run):
    solve = run(lambda *arguments: value_and_status(costs.points, *arguments, reg=1.0))
    value, status = solve(padded(X, -999), padded(Y, -999), WEIGHTS)
    expected = oracles.sinkhorn(oracles.distances(X, Y) ** 2, UNIFORM, UNIFORM, 1.0)
    assert_allclose(value, expected.value, rtol=1e-4)
    assert status == jaxot.Status.CONVERGED


@eager_and_jit
def test_zero_vectors_as_padding_in_a_cosine(run):
    solve = run(lambda *arguments: value_and_status(costs.cosine, *arguments, reg=0.1))
    value, status = solve(padded(X, 0), padded(Y, 0), WEIGHTS)
    assert_allclose(value, oracles.sinkhorn(COSINES, UNIFORM, UNIFORM, 0.1).value, rtol=1e-4)
    assert status == jaxot.Status.CONVERGED
    if run is jax.jit:  # with weight, they make the problem invalid
        value, status = solve(padded(X, 0), padded(Y, 0), np.full(50, 1 / 50))
        assert np.isnan(value) and status == jaxot.Status.INVALID_INPUT


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_zero_vectors_are_left_out_of_the_mean(run):
    mean = run(lambda x, y: costs.cosine(x, y).mean())(padded(X, 0), padded(Y, 0))
    assert_allclose(mean, COSINES.mean(), rtol=1e-5)


@pytest.mark.parametrize("weights", [None, np.full(50, 1 / 50)], ids=["default", "given"])
def test_a_zero_vector_with_weight_is_refused_by_the_solver(weights):
    cost = costs.cosine(padded(X, 0), padded(Y, 1))
    with pytest.raises(ValueError, match="zero vector"):
        jaxot.sinkhorn(cost, weights, weights, reg=0.1)
    with pytest.raises(ValueError, match="zero vector"):
        jaxot.approx_ot(cost, weights, weights, relative_accuracy=1e-2)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow
def test_a_quadratic_form_is_symmetric_up_to_rounding(run):
    root = np.random.default_rng(1).normal(size=(3, 3))
    M, x, y = root @ root.T, X[:, :3] + 3, Y[:, :3] + 3.5

    def divergence(x, y):
        cost = costs.pairwise(lambda p, q: p @ M @ p - 2 * p @ M @ q + q @ M @ q, x, y)
        return jaxot.sinkhorn_divergence(cost, reg=1.0, tol=1e-4).value

    def entropic(x, y):
        C = oracles.distances(x @ root, y @ root) ** 2
        return oracles.sinkhorn(C, UNIFORM, UNIFORM, 1.0).value

    expected = entropic(x, y) - (entropic(x, x) + entropic(y, y)) / 2
    assert_allclose(run(divergence)(x, y), expected, rtol=1e-3)


@eager_and_jit
@pytest.mark.slow
def test_half_precision_weights_may_move_all_their_mass(run):
    x, y, tenths = X[:10, 0], Y[:10, 0], np.full(10, 0.1, np.float16)  # whose total is 0.99976
    solve = run(lambda a: jaxot.sinkhorn(costs.points(x, y), a, a, reg=0.5, mass=1).transport_cost)
    expected = oracles.sinkhorn((x[:, None] - y) ** 2, tenths, tenths, 0.5).transport_cost
    assert_allclose(solve(tenths), expected, rtol=1e-2)
