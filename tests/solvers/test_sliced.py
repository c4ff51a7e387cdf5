"""Exact transport on a line, and its mean over directions, against HiGHS, SciPy and POT."""

import jax
import numpy as np
import oracles
import ot
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from problems import largest_array, simplex

from jaxot import sliced_wasserstein, wasserstein_1d

N, M, D = 12, 9, 3
RNG = np.random.default_rng(0)
X, Y, DIRECTIONS = RNG.normal(size=(N, D)), RNG.normal(size=(M, D)) + 1, RNG.normal(size=(7, D))
A, B = 2 * simplex(RNG, N), 2 * simplex(RNG, M)

on_line = jax.jit(jax.value_and_grad(wasserstein_1d, range(4)), static_argnames="p")


def awkward(seed):
    """Ties among the points and among the cumulative weights, and weights of zero."""
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=n).round(seed % 3 * 4) for n in (N, M))
    if seed % 2:
        return x, y, *(rng.multinomial(8, np.ones(n) / n) / 4 for n in (N, M))
    return x, y, 2 * simplex(rng, N), 2 * simplex(rng, M)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_value_is_the_optimum_and_the_weights_gradients_are_its_potentials(p, dtype):
    for seed in range(24):
        x, y, a, b = map(dtype, awkward(seed))
        value, (_, _, f, g) = jax.device_get(on_line(x, y, a, b, p=p))
        C, close = np.abs(np.subtract.outer(x, y)) ** p, 1e-5 if dtype == np.float32 else 1e-9
        assert value.dtype == dtype
        assert_allclose([value, a @ f + b @ g], oracles.optimum(C, a, b), close)
        assert_allclose(f, (C - g)[:, b > 0].min(1), atol=close)
        assert_allclose(g, (C.T - f)[:, a > 0].min(1), atol=close)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 5), (6, 6), (6, 4)])
def test_default_weights_and_integers(n, m):
    x, y = RNG.integers(9, size=n), RNG.integers(9, size=m)
    assert_allclose(wasserstein_1d(x, y[:, None], p=1), scipy.stats.wasserstein_distance(x, y))


@pytest.mark.parametrize("side", [-1, 1])
def test_a_light_outlier_counts_and_a_weightless_one_does_not(side):
    x, y, a, b = map(np.float32, (X[:, 0], Y[:, 0], A, B))
    x[:2], a[:3] = side * np.float32([1e7, 3e38]), [1e-12, 0, a[:3].sum()]
    value, (dx, dy, da, db) = jax.device_get(on_line(x, y, a, b, p=2))
    usual = ot.wasserstein_1d(*map(np.float64, (x[2:], y, a[2:] / 2, b / 2)), p=2)
    assert_allclose(value, 2 * usual + 1e-12 * 1e14, 1e-5)
    assert_allclose(dx[:2], [2e-12 * side * 1e7, 0], 1e-5)
    assert np.isfinite(np.r_[dx, dy, da, db]).all()
    x[1] = 0
    assert_allclose(np.delete(on_line(x, y, a, b, p=2)[1][2], 1), np.delete(da, 1), 1e-5)


@pytest.mark.parametrize(("n", "weights"), [(10, None), (100_000, None), (10, 3), (1000, "any")])
def test_no_sliver_of_mass_crosses_a_wide_gap(n, weights, default_config):
    x = np.repeat([0, 1e4], [3 * n // 10, 7 * n // 10])
    a = weights and (simplex(RNG, n) if weights == "any" else np.full(n, weights))
    y, b = np.repeat(x, 3) + 1, None if a is None else np.repeat(a, 3) / 3
    for p in (2, 10):
        assert_allclose(wasserstein_1d(x, y, a, b, p=p, normalize=True), 1, 2e-5)
        assert_allclose(wasserstein_1d(y, x, b, a, p=p, normalize=True), 1, 2e-5)


def test_a_sliver_beyond_the_weights_rounding_does_cross():
    x, a = np.float32([0, 1e4]), np.float32([0.5 + 2**-21, 0.5 - 2**-21])
    assert_allclose(wasserstein_1d(x, x, a), 2**-21 * 1e8, 1e-6)


def test_each_of_many_points_has_its_own_mass_in_float32():
    n, rng = 200_000, np.random.default_rng(0)
    x, a = np.float32(rng.random(n)), np.float32(simplex(rng, n))
    slopes = jax.grad(wasserstein_1d)(x, 2 + x[:1000], a, p=1)
    assert_allclose(slopes, -a, 1e-4)


@pytest.mark.parametrize(("unit", "origin"), [(1e-15, 0), (1e15, 0), (1, 1.7e12)])
def test_any_units_and_any_origin(unit, origin, default_config):
    x, y = unit * X + origin, unit * Y + origin
    expected = by_pot(x - origin, y - origin, A, B, DIRECTIONS)
    assert_allclose(sliced_wasserstein(x, y, A, B, directions=unit * DIRECTIONS), expected, 1e-5)
    expected = by_pot(x - origin, y - origin, A, B, np.eye(1, D))
    assert_allclose(wasserstein_1d(x[:, 0], y[:, 0], A, B), expected, 1e-5)


def by_pot(x, y, a, b, directions, p=2):
    units = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T
    root = ot.sliced_wasserstein_distance(x, y, a / a.sum(), b / b.sum(), p=p, projections=units)
    return a.sum() * root**p


def test_derivatives_in_both_modes_and_of_second_order_across_blocks(shrink):
    shrink(largest_block=3 * 32 * (N + M))
    point = X, Y, A, B, DIRECTIONS
    change = [0.1 * RNG.normal(size=x.shape) * x for x in point]
    change[3] += (change[2].sum() - change[3].sum()) / M

    def moved(t):
        return (x + t * dx for x, dx in zip(point, change, strict=True))

    def value(t):
        *measures, directions = moved(t)
        return sliced_wasserstein(*measures, directions=directions, p=3)

    def expected(t):
        return by_pot(*moved(t), p=3)

    found = jax.jit(
        lambda t: (value(t), jax.grad(value)(t), jax.jacfwd(value)(t), jax.hessian(value)(t))
    )(0.0)
    slope, curvature = oracles.slope(expected, 1e-6), oracles.curvature(expected, 1e-4)
    assert_allclose(found, [expected(0), slope, slope, curvature], 1e-5)


def test_a_count_of_directions_is_drawn_from_the_key():
    key = jax.random.key(3)
    drawn = np.asarray(jax.random.normal(key, (128, D)))
    assert_allclose(sliced_wasserstein(X, Y, key=key), by_pot(X, Y, np.ones(N) / N, B**0, drawn))
    found = sliced_wasserstein(X, Y, A, 3 * B, key=key, normalize=True)
    assert_allclose(found, by_pot(X, Y, A / 2, B, drawn))


def test_an_invalid_element_of_a_batch_is_nan_and_spoils_no_other():
    batch = [np.stack([x] * 6) for x in (X, A, DIRECTIONS)]
    batch[0][1, 0], batch[1][2, 0], batch[1][3], batch[2][4, 0] = np.nan, -1, 2 * A, 0
    batch[0][5, 0] = np.inf

    def value(x, a, directions):
        return sliced_wasserstein(x, Y, a, B, directions=directions)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(*batch)
    assert_allclose(values[0], by_pot(X, Y, A, B, DIRECTIONS))
    assert np.isfinite(gradients[0]).all() and np.isnan(values[1:]).all()
    assert np.isnan(gradients[1:]).any((1, 2)).all()


def test_memory_does_not_grow_with_the_directions():
    def largest(count):
        def value(x):
            return sliced_wasserstein(x, x + 1, directions=count, key=jax.random.key(0))

        points = jax.ShapeDtypeStruct((50_000, D), np.float32)
        return largest_array(jax.jit(jax.grad(value)).lower(points).as_text())

    assert largest(10_000) == largest(100) < 50_000 * 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": -A}, "a has a negative weight"),
        ({"b": 2 * B}, "a and b must have equal totals.*normalize=True"),
        ({"b": None}, "equal totals"),
        ({"a": B}, "a has shape .* each of the 12 points of x"),
        ({"p": 0.99}, "p must be finite and at least 1"),
        ({"y": Y[:, :2]}, "x and y need the same dimension, not 3 and 2"),
        ({"x": X * np.nan}, "x contains NaN"),
        ({"x": X[:0]}, "not empty"),
        ({"directions": 5}, "needs a key"),
        ({"directions": 0}, "directions must be at least 1"),
        ({"directions": DIRECTIONS.T}, r"directions has shape \(3, 7\)"),
        ({"directions": np.eye(4, D)}, r"directions\[3\] is zero"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        sliced_wasserstein(**{"x": X, "y": Y, "a": A, "b": B, "directions": DIRECTIONS} | change)


def test_clouds_are_not_a_line_and_weights_in_another_order_warn():
    with pytest.raises(ValueError, match="use sliced_wasserstein"):
        wasserstein_1d(X, Y)
    names = [f"point {i}" for i in range(N)]
    with pytest.warns(UserWarning, match="order"):
        wasserstein_1d(pd.Series(X[:, 0], names), Y[:, 0], pd.Series(A, names)[::-1], B)
