"""The builders of full costs, periodic axes and cosines, and the mean of any cost."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import problem
from scipy.spatial.distance import cdist

import jaxot
from jaxot import costs

RNG = np.random.default_rng(0)
X, Y, WIDE = RNG.normal(size=(7, 2)), RNG.normal(size=(5, 2)), RNG.normal(size=(2, 6, 9))
TORUS = oracles.distances(X, Y, period=(1.5, np.inf))
RING = oracles.grid_cost((4, 5), np.inf, 1, (1, 0.5), (True, True))
CASES = {
    "points": (lambda: costs.points(X, Y), cdist(X, Y) ** 2),
    "cubes": (lambda: costs.points(*WIDE, p=3), cdist(*WIDE) ** 3),
    "many dimensions": (lambda: costs.points(*(WIDE + 1e6)), cdist(*WIDE) ** 2),
    "period": (lambda: costs.points(X, Y, p=1, period=(1.5, np.inf)), TORUS),
    "period and radius": (
        lambda: costs.points(X, Y, radius=0.7, period=(1.5, np.inf)),
        np.minimum(TORUS, 0.7) ** 2,
    ),
    "grid": (lambda: costs.grid((3, 1, 4), spacing=0.5), oracles.grid_cost((3, 1, 4), 9, 2, 0.5)),
    "periodic": (lambda: costs.grid((4, 5), p=1, spacing=(1, 0.5), periodic=True), RING),
    "periodic and radius": (
        lambda: costs.grid((4, 5), radius=2.1, p=1, spacing=(1, 0.5), periodic=True),
        np.minimum(RING, 2.1),
    ),
    "cosine": (lambda: costs.cosine(1e200 * X, 1e-200 * Y), cdist(X, Y, "cosine")),
    "cosine and radius": (
        lambda: costs.cosine(X, Y, radius=0.5),
        np.minimum(cdist(X, Y, "cosine"), 0.5),
    ),
    "dense": (lambda: costs.dense(X), X),
    "sparse": (lambda: problem().cost(), problem().C),
    "pairwise": (
        lambda: costs.pairwise(lambda i, y: jnp.asarray(X)[i] @ y, np.arange(7), Y),
        X @ Y.T,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_entries_mean_transpose_and_pickle(case):
    cost, C = CASES[case][0](), CASES[case][1]
    assert isinstance(cost, jaxot.Cost)
    assert isinstance(cost, jaxot.FullCost) != ("radius" in case or case == "sparse")
    assert cost.shape == C.shape
    assert_allclose(cost.T.todense(), C.T, atol=1e-8)
    assert_allclose([cost.mean(), jax.jit(lambda cost: cost.T.mean())(cost)], C.mean())
    if case == "pairwise":
        with pytest.raises(TypeError, match="cannot be pickled"):
            pickle.dumps(cost)
    else:
        assert b"jaxot._" not in pickle.dumps(cost.T)
        assert_allclose(pickle.loads(pickle.dumps(cost.T)).todense(), C.T, atol=1e-8)


@pytest.mark.slow
def test_a_truncated_periodic_grid_solves_as_a_stencil():
    cost = costs.grid((4, 5), radius=2.1, periodic=(True, False))
    C, a = oracles.grid_cost((4, 5), 2.1, periodic=(True, False)), np.arange(20.0) / 190
    assert cost.nse == (C < 2.1**2).sum()
    expected = oracles.sinkhorn(C, a, a[::-1], 0.1)
    plan = jaxot.sinkhorn(cost, a, a[::-1], reg=0.1, tol=1e-10).plan
    assert_allclose(plan.entries, expected.plan[cost.rows, cost.cols], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"radius": 0.7, "max_neighbors": 5}])
def test_gradients_in_the_points_and_the_period(options):
    def ours(t):
        return costs.points(X * (1 + t), Y, p=1, period=1.5 + t, **options).mean()

    def oracle(t):
        lengths = oracles.distances(X * (1 + t), Y, period=1.5 + t)
        return np.minimum(lengths, options.get("radius", np.inf)).mean()

    found = jax.jit(jax.value_and_grad(ours))(0.0)
    assert_allclose(found, (oracle(0), oracles.slope(oracle, 1e-6)), rtol=1e-6)


@pytest.mark.parametrize("d", [1, 9])
def test_far_origins_keep_their_digits_in_float32(d, default_config):
    x, y = (np.round(8 * z[:, :d]) / 8 for z in WIDE)
    C, far = cdist(x, y) ** 2, 1.7e9
    assert_allclose(costs.points(x + far, y + far).todense(), C, atol=1e-5)
    assert_allclose(costs.points(x + far, y + far).mean(), C.mean(), rtol=1e-6)
    stamps = (np.int64(8 * z) + 2**60 for z in (x, y))
    assert_allclose(costs.points(*stamps).todense(), 64 * C, atol=1e-3)
    mixed = jax.jit(lambda x: costs.points(x, y + 1e5 + 1e-3).todense())(np.float32(x + 1e5))
    assert_allclose(mixed, cdist(x, y + 1e-3) ** 2, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_distances_whose_squares_leave_float32(scale):
    cost = costs.points(np.float32(scale * X), np.float32(scale * Y), p=1)
    assert_allclose(cost.todense(), scale * cdist(X, Y), rtol=1e-5)


@pytest.mark.parametrize("build", [costs.points, costs.cosine])
def test_padding_may_hold_anything(build):
    keep, padded = np.arange(9) > 1, np.r_[[[np.nan, 1], [0, 0]], X]

    def total(x, keep):
        return build(x, Y, mask=(keep, None)).todense()[2:].sum()

    expected = cdist(X, Y, "cosine" if build is costs.cosine else "sqeuclidean").sum()
    value, gradient = jax.jit(jax.value_and_grad(total))(padded, keep)
    assert_allclose([value, total(padded, keep)], expected)
    assert np.isfinite(gradient).all()


def test_equal_functions_share_a_program_and_others_do_not():
    def build(weights, hidden):
        inner = jax.jit(lambda z: z @ hidden)
        return costs.pairwise(lambda x, y: inner(weights * (x - y) ** 2), X, Y)

    one, two = np.ones(2), np.array([1.0, 2])
    assert jax.tree.structure(build(one, one)) == jax.tree.structure(build(two, one))
    for weights, hidden in [(one, one), (two, one), (one, two), (two, two)]:
        expected = cdist(X, Y, "sqeuclidean", w=weights * hidden)
        assert_allclose(build(weights, hidden).todense(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: costs.points([[np.nan, 0]], Y), "x contains NaN"),
        (lambda: costs.pairwise(jnp.dot, X, [[0, np.inf]]), "y contains NaN or inf"),
        (lambda: costs.points(X, WIDE[0]), "same dimension, not 2 and 9"),
        (lambda: jaxot.sinkhorn(costs.cosine(X, [[1, 0], [0, 0]]), reg=1), r"y\[1\] is a zero vec"),
        (lambda: costs.pairwise(lambda x, y: x - y, X, Y), r"real scalar.*float64\[2\]"),
        (lambda: costs.pairwise(lambda x, y: None, X, Y), "real scalar"),
        (lambda: costs.pairwise(X, X, Y), "function must be callable"),
        (lambda: costs.points(X, Y, period=(1, 2, 3)), "period has shape.*2 axes"),
        (lambda: costs.points(X, Y, period=(1, 0)), "period must be a positive"),
        (lambda: costs.points(X, Y, period=True), "period must be a positive"),
        (lambda: costs.points(X, Y, max_neighbors=3), "radius"),
        (lambda: costs.points(1e5 * X, Y, p=9), "p=9"),
        (lambda: costs.grid((99, 99), p=20), "p=20"),
        (lambda: costs.grid((3, 3), periodic=(True,) * 3), "periodic must be one value or 2"),
        (lambda: costs.grid((3, 3), periodic=2.0), "periodic must be True or False"),
        (lambda: costs.dense([[0, np.nan]]), "C contains NaN"),
        (lambda: costs.dense([1, 2]), "C has shape"),
        (lambda: costs.dense(X).todense(max_entries=3), "max_entries"),
        (lambda: costs.dense(X).values, "radius"),
        (lambda: costs.dense(X).with_values([1]), "full cost"),
        (lambda: jaxot.sinkhorn(X, reg=1), r"costs\.dense"),
        (lambda: jaxot.sinkhorn(jax.vmap(costs.dense)(WIDE), reg=1), "batch of costs"),
        (lambda: jaxot.sinkhorn_divergence(costs.dense(X), reg=1), "self_costs"),
        (lambda: jaxot.sinkhorn_divergence(CASES["pairwise"][0](), reg=1), "self_costs"),
        (lambda: jaxot.sinkhorn_symmetric(costs.dense(X[:2]), reg=1), "not symmetric"),
        (lambda: jaxot.treewidth.estimate(costs.grid(3)), "full cost"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()


@pytest.mark.parametrize(
    "build",
    [
        lambda bad: costs.points(X * jnp.where(bad, np.nan, 1), Y),
        lambda bad: costs.points(X, Y, period=jnp.where(bad, -1.0, 1)),
        lambda bad: costs.cosine(X * jnp.where(bad, 0.0, 1), Y),
    ],
)
def test_traced_bad_input_gives_nan(build):
    means = jax.jit(jax.vmap(lambda bad: build(bad).mean()))(np.array([False, True]))
    assert list(np.isnan(means)) == [False, True]
