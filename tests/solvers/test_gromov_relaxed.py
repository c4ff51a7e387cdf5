"""Gromov-Wasserstein that matches part of the mass, or leaves a side free."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import simplex

import jaxot
from jaxot import Status, costs

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(12, 2)) / 1.5, RNG.normal(size=(10, 3)) / 2
A_WEIGHTS, B_WEIGHTS = 2 * simplex(RNG, 12) * (np.arange(12) > 0), 3 * simplex(RNG, 10)


def next_plan(A, B, P, a, b, reg, **how):
    return oracles.relaxed(oracles.gromov_cost(A, B, P), a, b, reg, **how).plan


def test_part_of_the_mass_is_stationary_in_any_units_and_has_its_derivatives():
    def run(mass, unit):
        structures = costs.points(unit * X), costs.points(unit * Y)
        options = {"reg": 0.2 * unit**4, "mass": mass, "tol": 1e-9}
        res = jaxot.gromov_wasserstein(*structures, A_WEIGHTS, B_WEIGHTS, **options)
        return (res.value + 0.3 * res.distortion) / unit**4, (res, res.plan.todense())

    masses, units = np.array([0.3, 1.2, 1.2, 2.5]), np.array([1, 1, 1e-6, 1])
    program = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))
    (values, (res, plans)), slopes = jax.device_get(program(masses, units))
    assert list(res.status) == [Status.CONVERGED] * 3 + [Status.INVALID_INPUT]
    A, B = (oracles.distances(z, z) ** 2 for z in (X, Y))
    for mass, value, slope, found in zip(masses[:3], values, slopes, plans, strict=False):

        def expected(t, mass=mass, P=found):
            for _ in range(400):
                step = next_plan(A, B, P, A_WEIGHTS, B_WEIGHTS, 0.2, mass=mass + t) - P
                if np.abs(P := P + step / 2).sum() * 1e-11 > np.abs(step).sum():
                    break
            value = oracles.gromov_value(A, B, P, A_WEIGHTS, B_WEIGHTS, 0.2)
            return value + 0.3 * oracles.distortion(A, B, P)

        assert_allclose(
            next_plan(A, B, found, A_WEIGHTS, B_WEIGHTS, 0.2, mass=mass), found, 0, 1e-8
        )
        assert_allclose(value, expected(0), 1e-7)
        assert_allclose(slope, (expected(1e-5) - expected(-1e-5)) / 2e-5, 1e-4)


def test_a_free_side_clusters_a_graph_into_parts_of_unequal_sizes(default_config):
    parts = np.repeat([0, 1, 2], [30, 18, 12])
    links = np.triu(RNG.random((60, 60)) < np.where(parts[:, None] == parts, 0.8, 0.05), 1)
    A, B, a, b = np.float64(links | links.T), np.eye(3), np.full(60, 1 / 60), np.full(3, 200.0)

    def value(A):
        res = jaxot.gromov_wasserstein(
            costs.dense(A), costs.dense(B), b=b, reg=0.02, unbalanced=(np.inf, 0)
        )
        return res.value, (res, res.plan.todense())

    gradient, (res, P) = jax.device_get(jax.jit(jax.grad(value, has_aux=True))(A))
    found = P.argmax(1)
    assert res.converged and ((found[:, None] == found) == (parts[:, None] == parts)).all()
    assert np.abs(next_plan(A, B, np.float64(P), a, b, 0.02, rho=(np.inf, 0)) - P).sum() < 1e-3
    assert_allclose(res.value, oracles.gromov_value(A, B, np.float64(P), a, b, 0.02), 1e-4)
    assert_allclose(gradient, 2 * (A * np.outer(a, a) - P @ B @ P.T), atol=1e-6)
