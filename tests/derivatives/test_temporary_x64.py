"""A solve inside `with jax.enable_x64(True)`, in a float32 loss that is differentiated outside."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import jaxot
from jaxot import costs
from jaxot._platforms.choice import on_platform

pytestmark = [
    pytest.mark.usefixtures("default_config"),
    pytest.mark.filterwarnings("error:Explicitly requested dtype"),
]

rng = np.random.default_rng(0)
X, Y, DIRECTION = np.float64(rng.random((3, 4, 2), np.float32))
U, TIGHT = np.full(4, 0.25), {"reg": 0.3, "tol": 1e-10}
LINE = oracles.grid_cost((4,), 1.5)


def in_float64(solve):
    def loss(x):
        with jax.enable_x64(True):
            return solve(x.astype(jnp.float64)).astype(jnp.float32)

    return loss


def squares(x, y):
    return oracles.distances(x, y) ** 2


def entropic(x, y):
    return oracles.sinkhorn(squares(x, y), U, U, 0.3)


def matched(x):
    return squares(x, Y)[linear_sum_assignment(squares(x, Y))].sum()


def gromov(x):
    return oracles.gromov(squares(x, x), squares(Y, Y), np.outer(U, U), U, U, 0.3).value


SOLVERS = {
    "sinkhorn": (
        lambda x: jaxot.sinkhorn(costs.points(x, Y), **TIGHT).transport_cost,
        lambda x: entropic(x, Y).transport_cost,
    ),
    "symmetric, sparse": (
        lambda x: (
            jaxot.sinkhorn_symmetric(
                costs.grid(4, radius=1.5), x.sum(1), normalize=True, **TIGHT
            ).transport_cost
        ),
        lambda x: oracles.sinkhorn(LINE, *[x.sum(1) / x.sum()] * 2, 0.3).transport_cost,
    ),
    "divergence": (
        lambda x: jaxot.sinkhorn_divergence(costs.points(x, Y), **TIGHT).value,
        lambda x: entropic(x, Y).value - entropic(x, x).value / 2,
    ),
    "approx_ot": (
        lambda x: jaxot.approx_ot(costs.points(x, Y), accuracy=1e-7).value,
        lambda x: matched(x) / 4,
    ),
    "assignment": (lambda x: jaxot.assignment(costs.points(x, Y)).value, matched),
    "barycenter": (
        lambda x: jaxot.barycenter(
            costs.grid(4, radius=1.5), x.T, normalize=True, debiased=False, **TIGHT
        ).histogram[0],
        lambda x: oracles.barycenter(LINE, (x / x.sum(0)).T, np.full(2, 0.5), 0.3)[0],
    ),
    "gromov": (
        lambda x: jaxot.gromov_wasserstein(costs.points(x, x), costs.points(Y, Y), **TIGHT).value,
        gromov,
    ),
}


def assert_is_gradient(found, oracle):
    assert found.dtype == np.float32
    expected = oracles.slope(lambda t: oracle(X + t * DIRECTION))
    assert_allclose((np.float64(found) * DIRECTION).sum(), expected, rtol=1e-4)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_every_solver_has_its_gradient(name):
    solve, oracle = SOLVERS[name]
    assert_is_gradient(jax.grad(in_float64(solve))(jnp.float32(X)), oracle)


@pytest.mark.parametrize("name", ["sinkhorn", "symmetric, sparse"])
@pytest.mark.slow
def test_a_batch_of_gradients_compiles_outside_too(name):
    solve, oracle = SOLVERS[name]
    with on_platform(block_numbers=8, fewest_block_rows=2, most_stored_pairs=0):
        found = jax.jit(jax.vmap(jax.grad(in_float64(solve))))(jnp.float32([X, 2 * X]))
    assert_is_gradient(found[0], oracle)


def truncated(x):
    return costs.points(x, Y, radius=0.7, max_neighbors=4)


PAIRS = np.argwhere(np.ones((4, 2)))
BUILDERS_AND_READERS = {
    "truncated": (lambda x: truncated(x).todense(), lambda x: np.minimum(squares(x, Y), 0.7**2)),
    "gram": (lambda x: costs.gram(x).todense(), lambda x: x @ x.T),
    "sparse gram": (
        lambda x: costs.gram(BCOO((x.ravel(), PAIRS), shape=(4, 2))).todense(),
        lambda x: x @ x.T,
    ),
    "plan": (
        lambda x: jaxot.sinkhorn(costs.points(x, Y), **TIGHT).plan @ Y,
        lambda x: entropic(x, Y).plan @ Y,
    ),
}


@pytest.mark.parametrize("name", BUILDERS_AND_READERS)
@pytest.mark.slow
def test_builders_and_readers_have_their_gradients(name):
    compute, oracle = BUILDERS_AND_READERS[name]
    found = jax.grad(in_float64(lambda x: (compute(x) ** 2).sum()))(jnp.float32(X))
    assert_is_gradient(found, lambda x: (oracle(x) ** 2).sum())


@pytest.mark.slow
def test_a_builder_keeps_its_forward_mode():
    with jax.enable_x64(True):
        found = np.asarray(jax.jvp(lambda x: truncated(x).mean(), [X], [DIRECTION])[1])
    expected = oracles.slope(lambda t: np.minimum(squares(X + t * DIRECTION, Y), 0.7**2).mean())
    assert_allclose(found, expected, rtol=1e-6)


def test_an_eager_gradient_still_warns():
    loss = in_float64(lambda x: jaxot.sinkhorn(costs.points(x, Y), max_iter=1, **TIGHT).value)
    with pytest.warns(jaxot.ConvergenceWarning, match="MAX_ITER"):
        jax.grad(loss)(jnp.float32(X))


@pytest.mark.slow
def test_a_second_derivative_works_inside_the_context():
    def value(t):
        return jaxot.sinkhorn(costs.points(X + t * DIRECTION, Y), **TIGHT).value

    with jax.enable_x64(True):
        found = float(jax.hessian(value)(0.0))
    assert_allclose(found, oracles.curvature(lambda t: entropic(X + t * DIRECTION, Y).value), 1e-5)
