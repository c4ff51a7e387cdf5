"""A bracket holds on a device whose functions are as wrong as JAX's page on accuracy allows.

A CPU's are far better. So each test here asks that the bracket also hold the optimum of the costs,
or of the weights, with such an error put in.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest

import jaxot
from jaxot import costs
from jaxot._operators.blocks.embedding import Embedding

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_config")]

ULP = 2.0**-23
X, Y = np.float32([[1.5], [2.25]]), np.float32([[0.25], [0.5]])

# Of a distance d: in JAX, in NumPy, and its published error on a TPU v5e in ulps.
FUNCTIONS = {
    "log": (jnp.log, np.log, 4030),
    "exp": (jnp.exp, np.exp, 116),
    "tanh": (jnp.tanh, np.tanh, 1365),
    "reciprocal": (lambda d: 1 / d, np.reciprocal, 198),
    "negative_power": (lambda d: d**-2, lambda d: d**-2, 198),
}


def lower_bound(function, x):
    cost = costs.pairwise(lambda p, q: function(1 + abs(p - q).sum()), x, Y)
    return jaxot.assignment(cost).lower_bound


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_may_have_its_published_error(name):
    """The assignment's bound, which has no other margin that would hide this one."""
    function, exact, ulps = FUNCTIONS[name]
    matrix = exact(1 + np.abs(np.float64(X - Y.T)))
    optimum = 2 * ot.emd2([], [], matrix)
    with jaxot.compiling_for("tpu"):
        on_tpu = float(lower_bound(function, X))
    with jaxot.compiling_for("cpu"):
        on_cpu = float(lower_bound(function, X))
    assert 0.99 * optimum < on_tpu <= optimum * (1 - ulps * ULP) < on_cpu <= optimum


@pytest.mark.parametrize("build", [costs.points, lambda x, y: costs.points(x, y, radius=1.9)])
def test_the_weights_may_have_a_quotients_error(build):
    cost = build(X, Y)
    optimum = ot.emd2([], [], np.float64(cost.todense()))
    with jaxot.compiling_for("tpu"):
        res = jax.jit(lambda cost: jaxot.approx_ot(cost, accuracy=1e-6))(cost)
    assert res.lower_bound <= optimum * (1 - 198 * ULP) and optimum * (1 + 198 * ULP) <= res.value
    assert res.value - res.lower_bound < 1e-3 * optimum


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_a_tiles_bound_allows_for_its_cost_and_its_slope(p):
    """With one point in each cell, the highest `f + g - C` is `-C`, which may come out low."""
    ulps = {1: 3, 1.5: 116 + 4030 * np.log(10**1.5), 2: 0}[p] + 198
    embedding, cell, zero = Embedding(jnp.zeros((1, 1)), jnp.full((1, 1), 10.0), p=p), [[0]], [0.0]
    with jaxot.compiling_for("tpu"):
        highest = embedding.highest((jnp.array(cell),) * 2, (jnp.array(zero),) * 2)
    assert -(10**p) * (1 - ulps * ULP) <= highest[0, 0] < -0.9 * 10**p


def test_a_cosines_traced_radius_takes_no_pow():
    def background(radius):
        return costs.cosine(X, -Y, radius=radius, max_neighbors=1).background

    assert "stablehlo.power" not in jax.jit(background).lower(np.float32(0.5)).as_text()


def test_a_program_shaped_for_a_cpu_gets_the_errors_of_the_platform_it_is_lowered_for():
    with jaxot.compiling_for("cpu"):
        traced = jax.jit(lambda x: lower_bound(jnp.log, x)).trace(X)

    def allows_for_log(name):
        text = traced.lower(lowering_platforms=(name,)).as_text()
        constants = re.findall(r"dense<(\d\.\d+[eE]-0?4)> : tensor<f32>", text)
        return any(4030 <= float(x) / ULP <= 4032 for x in constants)

    assert allows_for_log("tpu") and not allows_for_log("cpu")
