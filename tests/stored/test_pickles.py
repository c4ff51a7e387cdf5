"""`format1.pickle` was written by the first release, from the inputs below, in float32."""

import copy
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxot

pytestmark = pytest.mark.usefixtures("default_config")

A, B = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.4, 0.3, 0.2, 0.1])
X, Y = np.array([0, 1, 3, 4.5]), np.array([0.5, 2, 4])
C = np.array([[0, 5, 5, 7], [5, 1, 5, 5], [2, 5, 5, 5], [5, 5, 3, 5]], float)
GRID = oracles.grid_cost((2, 2), 1.2)


def between(x):
    return np.minimum(np.abs(x[:, None] - Y), 1.6) ** 2


COSTS = {"sparse": C, "transposed": C.T, "grid": GRID, "traced": between(X)}
COSTS["band"] = oracles.grid_cost((4,), 2, p=1)


@pytest.fixture(params=["format 1", "saved again"])
def stored(request):
    old = pickle.loads(Path(__file__).with_name("format1.pickle").read_bytes())
    return old if request.param == "format 1" else pickle.loads(pickle.dumps(old))


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.slow
def test_costs_open_and_solve(stored, name):
    cost, dense = stored[name], COSTS[name]
    assert type(cost) is (jaxot.GridCost if name == "grid" else jaxot.SparseCost)
    assert_allclose(cost.todense(), dense, rtol=1e-6)
    expected = oracles.sinkhorn(dense, A, np.ones(dense.shape[1]), 0.3)
    assert_allclose(jaxot.sinkhorn(cost, A, reg=0.3, tol=1e-5).value, expected.value, rtol=1e-5)


def test_results_and_plans_open(stored):
    sol, res, expected = stored["sinkhorn"], stored["approx"], oracles.sinkhorn(C, A, B, 0.02)
    assert sol.converged and res.converged and stored["divergence"].converged
    assert_allclose(sol.value, expected.value, rtol=1e-5)
    assert_allclose(sol.plan @ np.eye(4), expected.plan, atol=1e-4)
    assert_allclose(stored["rounded"].marginals(), [B, A], atol=1e-6)
    assert_allclose(res.plan.transport_cost, oracles.optimum(C, A, B), atol=1e-3)
    assert stored["status"] is jaxot.Status.MAX_ITER
    assert stored["functions"] == (jaxot.sinkhorn, jaxot.costs.points)
    assert sorted(stored["estimate"].order) == [0, 1, 2, 3]


def test_batches_open(stored):
    dense = jax.vmap(lambda cost: cost.todense())(stored["batch"])
    assert_allclose(dense, [between(X), between(X + 1)], rtol=1e-6)
    plans = jax.vmap(lambda plan: plan @ np.eye(4))(stored["grids"].plan)
    assert_allclose(plans, [oracles.sinkhorn(GRID, a, B, 0.3).plan for a in (A, B)], atol=1e-4)


def test_new_pickles_name_public_classes_and_keep_every_leaf(stored):
    kept = {name: x for name, x in stored.items() if name not in ("functions", "estimate")}
    data = pickle.dumps(kept)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if word.startswith("jax")} == {"jaxot"}
    for again in (pickle.loads(data), copy.deepcopy(kept)):
        jax.tree.map(assert_array_equal, again, kept)
