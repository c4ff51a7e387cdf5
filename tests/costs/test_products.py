"""`cost @ v` where a plain product would lose digits. The conformance suite has every kind."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxot
from jaxot import costs

pytestmark = pytest.mark.usefixtures("default_config")

RNG = np.random.default_rng(0)


def test_a_huge_background_does_not_cancel_the_stored_costs():
    C = np.array([[0.3, 0.7, 1e9], [1e9, 0.2, 0.1]])
    cost, v = jaxot.SparseCost.from_dense(C, background=1e9), np.array([1.0, 2.0, 0.0])
    assert_allclose(cost @ v, C @ v, rtol=1e-6)


@pytest.mark.parametrize(
    "build", [costs.dense, lambda C: jaxot.SparseCost.from_dense(C, background=np.inf)]
)
def test_a_forbidden_pair_is_infinite_unless_it_is_unused(build):
    cost = build(np.array([[1, np.inf, 2], [3, 4, np.inf], [5, np.inf, np.inf]]))
    assert_array_equal(cost @ np.array([1.0, 0, 0]), [1, 3, 5])
    assert_array_equal(cost @ np.array([1.0, -1, 1]), [-np.inf, np.inf, np.nan])


@pytest.mark.parametrize("d", [2, 16])
def test_clouds_far_from_the_origin_keep_their_digits(d):
    x, y = 5e6 + RNG.normal(size=(2, 40, d))
    v = RNG.random(40)
    assert_allclose(costs.points(x, y) @ v, oracles.distances(x, y) ** 2 @ v, rtol=1e-5)


@pytest.mark.parametrize("build", [costs.points, costs.cosine])
def test_squared_distances_and_cosines_go_through_the_coordinates(build):
    x = np.zeros((10_000, 3), np.float32)
    program = jax.jit(lambda x, v: build(x, x) @ v).lower(x, x[:, 0])
    assert program.compile().cost_analysis()["flops"] < len(x) ** 2 / 10
