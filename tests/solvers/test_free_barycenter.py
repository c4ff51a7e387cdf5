"""The barycenter whose points move, against dense float64 solves and POT."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import ot
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from problems import simplex

import jaxot
from jaxot import Status

RNG = np.random.default_rng(0)
CLOUDS = [RNG.normal(size=(m, 2)) * [2, 1] + shift for m, shift in [(9, 0), (14, 3), (11, -1)]]
MASSES = [simplex(RNG, len(x)) for x in CLOUDS]
WEIGHTS, INIT, REG = np.array([1.0, 2.0, 3.0]), RNG.normal(size=(5, 2)), 0.4


def by_oracle(z, clouds=CLOUDS, masses=MASSES, weights=WEIGHTS, reg=REG):
    """The objective at z, and where one step leads."""
    value, stepped, a = 0, 0, np.full(len(z), 1 / len(z))
    for cloud, b, share in zip(clouds, masses, weights / weights.sum(), strict=True):
        found = oracles.sinkhorn(oracles.distances(z, cloud) ** 2, a, b, reg)
        value, stepped = value + share * found.value, stepped + share * len(z) * found.plan @ cloud
    return value, stepped


def assert_is_stationary(res, clouds=CLOUDS, masses=MASSES, weights=WEIGHTS, reg=REG):
    z = np.float64(res.points)
    value, stepped = by_oracle(z, clouds, masses, weights, reg)
    variances = [b @ np.square(x - b @ x).sum(1) for x, b in zip(clouds, masses, strict=True)]
    length = np.sqrt(np.square(stepped - z).sum(1).mean() / np.average(variances, weights=weights))
    assert res.converged and length <= 1.2 * res.error + 1e-6 <= 1.21e-3
    assert_allclose(res.value, value, 1e-5)


@jax.jit
def in_jit(clouds, masses, weights, init, reg, max_iter, tol):
    limits = {"max_iter": max_iter, "tol": tol}
    return jaxot.free_barycenter(clouds, weights, init=init, reg=reg, masses=masses, **limits)


def solve(clouds=CLOUDS, masses=MASSES, weights=WEIGHTS, init=INIT, reg=REG, steps=500, tol=1e-3):
    """In float32."""
    numbers = jax.tree.map(np.float32, (clouds, masses, weights, init, reg))
    return jax.device_get(in_jit(*numbers, np.int32(steps), np.float32(tol)))


@pytest.mark.parametrize("reg", [300, 3, 0.4, 0.02])
def test_the_points_are_stationary(reg):
    assert_is_stationary(solve(reg=reg), reg=reg)


def test_the_objective_is_as_low_as_pots():
    theirs = ot.bregman.free_support_sinkhorn_barycenter(
        CLOUDS, MASSES, INIT, 2.0, weights=WEIGHTS / WEIGHTS.sum()
    )
    assert solve(reg=2).value <= 1.0001 * by_oracle(theirs, reg=2)[0]


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_any_units(unit):
    res, usual = solve([unit * x for x in CLOUDS], init=unit * INIT, reg=unit**2 * REG), solve()
    assert res.converged
    assert_allclose(res.points / unit, usual.points, atol=0.01)
    assert_allclose(res.value / unit**2, usual.value, 1e-5)


def test_clouds_that_are_far_apart():
    clouds = [
        np.float64(np.float32(x + far)) for x, far in zip(CLOUDS, (-3e4, 0, 1e4), strict=True)
    ]
    res = solve(clouds)
    means = np.array([b @ x for x, b in zip(clouds, MASSES, strict=True)])
    mean = np.average(means, 0, WEIGHTS)
    assert res.converged
    assert_allclose(res.points.mean(0), mean, atol=0.01)
    assert_allclose(res.value, np.average(np.square(means - mean).sum(1), weights=WEIGHTS), 1e-6)
    assert_allclose(res.points - mean, solve().points - solve().points.mean(0), atol=0.02)


def test_points_and_clouds_without_weight_change_nothing():
    clouds, masses = [x.copy() for x in CLOUDS], [b.copy() for b in MASSES]
    clouds[0][0], clouds[1], masses[0][:2] = 1e30, 1e3 * clouds[1], [0, masses[0][:2].sum()]
    res = solve(clouds, masses, np.array([1.0, 0.0, 3.0]))
    assert_is_stationary(res, [clouds[0][1:], clouds[2]], [masses[0][1:], masses[2]], WEIGHTS[::2])


@pytest.mark.parametrize("reg", [1, 0.1])
def test_an_outlier_and_unequal_clusters_which_spoil_a_warm_start(reg):
    clouds, masses = np.random.default_rng(0).normal(size=(3, 100, 2)), np.full((3, 100), 0.01)
    with_outlier, in_clusters = clouds.copy(), clouds.copy()
    with_outlier[0, 0] = 50
    in_clusters[..., 0] += 30 * (np.arange(100) < np.c_[[30, 50, 63]])
    for x in (with_outlier, in_clusters):
        res = solve(x, masses, init=x[1, 30:70], reg=reg, steps=60)
        assert_is_stationary(res, x, masses, reg=reg)


def test_a_batch_traces_inside_a_shard_map():
    def points(x):
        return jaxot.free_barycenter([x, x + 1], init=x, reg=0.3).points

    mesh, x = jax.make_mesh((2,), ("i",)), np.zeros((4, 5, 2), np.float32)
    mapped = jax.shard_map(jax.vmap(points), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert (
        jax.eval_shape(mapped, jax.device_put(x, jax.NamedSharding(mesh, jax.P("i")))).shape
        == x.shape
    )


def test_clouds_of_one_repeated_point():
    res = solve([0 * x + k for k, x in enumerate(CLOUDS)])
    assert res.converged
    assert_allclose(res.points, 4 / 3, 1e-5)


def test_each_failure_has_its_status():
    short = solve(steps=2)
    assert (short.status, short.n_iter) == (Status.MAX_ITER, 2) and short.error > 1e-3
    assert_allclose(short.value, by_oracle(np.float64(short.points))[0], 1e-5)
    assert solve(tol=0).status == solve(reg=1e-9).status == Status.PRECISION_LIMIT
    for bad in (
        {"reg": -1},
        {"weights": -WEIGHTS},
        {"init": np.nan * INIT},
        {"masses": [2 * MASSES[0], *MASSES[1:]]},
        {"clouds": [np.inf * CLOUDS[0], *CLOUDS[1:]]},
    ):
        res = solve(**bad)
        assert res.status == Status.INVALID_INPUT and np.isnan([res.value, res.points[0, 0]]).all()


@pytest.mark.slow
def test_a_batch_has_the_derivatives_of_the_value_and_the_points():
    point = CLOUDS, MASSES, WEIGHTS
    change = jax.tree.map(lambda x: 0.3 * RNG.normal(size=x.shape) * np.abs(x).mean(), point)
    probe, regs = np.cos(np.arange(INIT.size)).reshape(INIT.shape), np.array([REG, 1.5])

    def moved(t, reg):
        return *jax.tree.map(lambda x, dx: x + t * dx, point, change), reg * (1 + t)

    def members(t, reg):
        clouds, masses, weights, reg = moved(t, reg)
        options = {"masses": masses, "normalize": True, "tol": 1e-10}
        res = jaxot.free_barycenter(clouds, weights, init=INIT, reg=reg, **options)
        return res.value + 0.3 * jnp.vdot(probe, res.points), res

    slopes, results = jax.jit(jax.vmap(jax.grad(members, has_aux=True), (None, 0)))(0.0, regs)
    assert results.converged.all()
    for slope, found, reg in zip(slopes, np.asarray(results.points), regs, strict=True):

        def expected(t, found=found, reg=reg):
            problem = moved(t, reg)
            z = scipy.optimize.root(
                lambda z: by_oracle(z.reshape(-1, 2), *problem)[1].ravel() - z, found.ravel()
            ).x.reshape(-1, 2)
            return by_oracle(z, *problem)[0] + 0.3 * np.vdot(probe, z)

        assert_allclose(slope, (expected(1e-4) - expected(-1e-4)) / 2e-4, 1e-5)


@pytest.mark.slow
def test_a_stacked_array_with_a_bar_a_warning_and_a_pickle(default_config, capsys):
    stacked = np.stack([x[:9] for x in CLOUDS])
    options = {"init": INIT, "reg": REG, "progress": True}
    res = pickle.loads(pickle.dumps(jaxot.free_barycenter(stacked, **options)))
    assert_is_stationary(res, stacked, np.full((3, 9), 1 / 9), np.ones(3))
    with pytest.warns(jaxot.ConvergenceWarning, match="free_barycenter.*MAX_ITER"):
        jaxot.free_barycenter(stacked, max_iter=1, **options)
    with pytest.raises(jaxot.ConvergenceError):
        jaxot.free_barycenter(stacked, max_iter=1, throw=True, **options)
    jax.effects_barrier()
    assert f"jaxot: {res.n_iter}it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clouds": []}, "clouds is empty"),
        ({"clouds": np.ones((0, 4, 2))}, "clouds is empty"),
        (
            {"clouds": [CLOUDS[0], CLOUDS[1][:, 0]]},
            r"clouds\[0\] and clouds\[1\] need the same dim",
        ),
        ({"init": np.ones((4, 3))}, "and init need the same dimension"),
        ({"weights": [1, 1]}, "each of the 3 clouds"),
        ({"weights": [1, -1, 1]}, "weights has a negative weight"),
        ({"masses": MASSES[:2]}, "masses has 2 arrays, but there are 3 clouds"),
        ({"masses": MASSES[::-1]}, r"masses\[0\] has shape .* 9 points of clouds\[0\]"),
        ({"masses": [None, -MASSES[1], None]}, r"masses\[1\] has a negative weight"),
        ({"masses": [None, 2 * MASSES[1], None]}, "equal totals.*normalize=True"),
        ({"reg": 0}, "reg must be positive"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jaxot.free_barycenter(**{"clouds": CLOUDS, "init": INIT, "reg": REG} | change)
