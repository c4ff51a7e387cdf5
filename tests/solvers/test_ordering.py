"""Soft ranks, sorting and top k, against a dense float64 solve of their definitions."""

import functools

import jax
import numpy as np
import oracles
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from problems import largest_array

import jaxot

N, K = 30, 4
RNG = np.random.default_rng(0)
NORMAL, PROBE = RNG.normal(size=(2, N))
ROWS = {
    "normal": NORMAL,
    "heavy tails": RNG.standard_cauchy(N),
    "ties": RNG.integers(4, size=N) * 0.7,
    "near ties": RNG.integers(4, size=N) + 1e-4 * NORMAL,
    "rectified": np.maximum(NORMAL, 0),
    "an outlier": np.r_[NORMAL[1:], 1e4],
    "constant": np.full(N, 0.1),
}
X = np.float32(list(ROWS.values()))
SOFT = {
    "rank": functools.partial(jaxot.soft_rank, tol=1e-6),
    "sort": functools.partial(jaxot.soft_sort, tol=1e-6),
    "top": functools.partial(jaxot.soft_top_k, k=K),
}
every_function = pytest.mark.parametrize("name", SOFT)


def by_definition(name, x, reg):
    def standardised(z, weights):
        z = z - weights @ z
        return z / np.sqrt(weights @ z**2) if np.ptp(z) else 0 * z

    a = np.full(len(x), 1 / len(x))
    b = np.array([len(x) - K, K]) / len(x) if name == "top" else a
    places = np.arange(len(b))
    C = np.subtract.outer(standardised(x, a), standardised(places, b)) ** 2
    P = len(x) * oracles.sinkhorn(C, a, b, reg).plan
    return x @ P if name == "sort" else P @ places


@functools.partial(jax.jit, static_argnums=0)
def with_gradients(name, x, reg):
    result, pull_back = jax.vjp(lambda x, reg: SOFT[name](x, reg=reg), x, reg)
    return result, *pull_back(np.broadcast_to(PROBE, x.shape).astype(x.dtype))


def solved(name, x, reg):
    return jax.device_get(with_gradients(name, np.float32(x), np.float32(reg)))


@every_function
@pytest.mark.parametrize("reg", [30, 0.3, 0.01])
def test_values_and_gradients_are_those_of_the_definition(name, reg):
    results, gradients, _ = solved(name, X, reg)
    for kind, x, result, gradient in zip(ROWS, np.float64(X), results, gradients, strict=True):
        expected = by_definition(name, x, reg)
        assert_allclose(result, expected, atol=2e-5 * np.abs(expected).max(), err_msg=kind)
        if kind != "constant":
            change = x.std() * np.cos(np.arange(N) ** 2)

            def moved(t, x=x, change=change):
                return PROBE @ by_definition(name, x + t * change, reg)

            size = np.abs(gradient * change).sum() + 1e-3
            assert abs(gradient @ change - oracles.slope(moved, 1e-5)) < 1e-3 * size, kind


@pytest.mark.parametrize("name", ["rank", "sort"])
def test_the_gradient_among_near_ties_at_a_small_reg(name):
    x, change = np.float64(X[3]), 1e-4 * np.cos(np.arange(N) ** 2)
    gradient = solved(name, X, 1e-5)[1][3]
    expected = oracles.slope(lambda t: PROBE @ by_definition(name, x + t * change, 1e-5), 1e-2)
    assert abs(gradient @ change - expected) < 2e-3 * np.abs(gradient * change).sum()


@every_function
def test_the_gradient_in_reg(name):
    def moved(t):
        return sum(PROBE @ by_definition(name, x, 0.3 + t) for x in np.float64(X))

    assert_allclose(solved(name, X, 0.3)[2], oracles.slope(moved), 2e-3)


@every_function
def test_a_small_reg_gives_no_nan_and_a_tiny_one_the_hard_answer(name):
    for reg in (1e-3, 1e-4, 1e-5):
        assert all(np.isfinite(x).all() for x in solved(name, X, reg)), reg
    x = np.float32([RNG.permutation(N) ** 2, *(RNG.integers(k, size=N) for k in range(1, 7))])
    lowest, highest = (scipy.stats.rankdata(x, how, axis=1) for how in ("min", "max"))
    hard = {
        "rank": (lowest + highest) / 2 - 1,
        "sort": np.sort(x),
        "top": np.clip((highest - (N - K)) / (highest - lowest + 1), 0, 1),
    }
    result, gradient, _ = solved(name, x, 1e-5)
    assert_allclose(result, hard[name], atol=1e-3)
    assert np.isfinite(gradient).all()


@every_function
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_any_units(name, unit):
    expected = [by_definition(name, x, 0.3) for x in np.float64(X)]
    result, gradient, _ = solved(name, unit * X, 0.3)
    assert_allclose(result / (unit if name == "sort" else 1), expected, 1e-4, 1e-3)
    assert np.isfinite(gradient).all()


@every_function
def test_an_invalid_slice_is_nan_and_spoils_no_other(name):
    x = X.copy()
    x[1, 3], x[2, 0] = np.nan, -np.inf
    result, gradient, _ = solved(name, x, 0.3)
    assert np.isnan(result[1:3]).all() and np.isnan(gradient[1:3]).any(1).all()
    assert_allclose(result[0], by_definition(name, np.float64(X[0]), 0.3), atol=1e-3)
    assert np.isfinite(gradient[0]).all() and np.isnan(solved(name, X, -1)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rank", "top"])
def test_any_axis_under_vmap_in_forward_mode(name):
    x, change = np.random.default_rng(1).normal(size=(2, 2, 6, 3))
    soft = jax.vmap(functools.partial(SOFT[name], reg=0.5, axis=0))
    result, tangent = jax.jit(lambda x: jax.jvp(soft, (x,), (change,)))(x)

    def expected(t):
        return np.apply_along_axis(lambda z: by_definition(name, z, 0.5), 1, x + t * change)

    assert_allclose(result, expected(0), atol=1e-4)
    assert_allclose(tangent, oracles.slope(expected), atol=1e-4)


def test_timestamps_keep_their_order_in_float32(default_config):
    stamps = 1_700_000_000_000 + np.array([3, 0, 2, 1])
    assert_allclose(jaxot.soft_top_k(stamps, 2, reg=0.01), [1, 0, 1, 0], atol=1e-6)
    assert_allclose(jaxot.soft_top_k(stamps, 4, reg=0.01), 1)


def test_the_shares_of_a_few_among_many_sum_to_k():
    x = np.float32(RNG.normal(size=(2, 100_000)))
    for reg in (100, 1, 1e-4):
        assert_allclose(np.float64(jaxot.soft_top_k(x, 3, reg=reg)).sum(1), 3, 1e-5)


def test_a_solve_that_stops_short_is_not_silent():
    rank = functools.partial(jaxot.soft_rank, X[[0, -1]], reg=0.01, max_iter=3)
    with pytest.warns(jaxot.ConvergenceWarning, match="soft_rank did not.*MAX_ITER.*max_iter"):
        result = rank()
    assert np.isnan(result[0]).all()
    assert_allclose(result[1], (N - 1) / 2, 1e-5)
    with pytest.raises(jaxot.ConvergenceError):
        rank(throw=True)


@pytest.mark.slow
def test_a_long_slice_is_ranked_without_its_whole_plan(default_config):
    def value(x):
        return jaxot.soft_rank(x, reg=0.1)[0]

    x = jax.ShapeDtypeStruct((20_000,), np.float32)
    assert largest_array(jax.jit(jax.grad(value)).lower(x).as_text()) < 20_000**2 / 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"k": N + 1}, "k must be from 1 to 30"),
        ({"axis": 2}, r"axis is 2, but x has shape \(7, 30\)"),
        ({"axis": -3}, "axis is -3"),
        ({"reg": 0}, "reg must be positive"),
        ({"x": X + np.inf}, "x contains NaN or inf"),
        ({"x": X[:, :0]}, "no entries"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jaxot.soft_top_k(**{"x": X, "k": K, "reg": 1} | change)
