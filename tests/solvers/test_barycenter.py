import jax
import jax.numpy as jnp
import numpy as np
import oracles
import ot
import pytest
from numpy.testing import assert_allclose
from problems import slow

import jaxot
from jaxot import Status, costs

LINE = np.arange(12.0)
BUMPS = np.exp(-(((LINE - np.array([[2], [6], [9.5]])) / 1.5) ** 2)) + 0.01
BUMPS /= BUMPS.sum(1, keepdims=True)
WEIGHTS = np.array([0.5, 0.2, 0.3])


def expected(C, histograms, weights, reg, debiased):
    solve = ot.bregman.barycenter_debiased if debiased else ot.bregman.barycenter
    how = {"method": "sinkhorn_log", "numItermax": 5000, "stopThr": 1e-13, "warn": False}
    return solve(histograms.T, C, reg, weights, **how)


@pytest.mark.parametrize(
    ("radius", "debiased"), [(None, True), (4, False), slow(None, False), slow(4, True)]
)
def test_it_agrees_with_pot(radius, debiased):
    cost, C = costs.grid(12, radius=radius), oracles.grid_cost((12,), radius or 99)
    bar = jaxot.barycenter(cost, 3 * BUMPS, 7 * WEIGHTS, reg=0.9, debiased=debiased, tol=1e-11)
    assert bar.converged and bar.error <= 1e-11
    assert_allclose(bar.histogram, 3 * expected(C, BUMPS, WEIGHTS, 0.9, debiased), atol=1e-8)
    with pytest.warns(jaxot.ConvergenceWarning, match="barycenter.*MAX_ITER"):
        jaxot.barycenter(cost, BUMPS, WEIGHTS, reg=0.9, debiased=debiased, max_iter=3)


@pytest.mark.parametrize("debiased", [True, False])
@pytest.mark.slow
def test_gradients_in_the_weights_the_histograms_and_reg(debiased):
    def moved(t):
        histograms = BUMPS * (1 + t * np.cos(LINE))[None]
        return (
            histograms / histograms.sum(1, keepdims=True),
            WEIGHTS + t * np.array([1, -1, 0.0]),
            0.9 + t,
        )

    def found(t):
        *given, reg = moved(t)
        bar = jaxot.barycenter(costs.grid(12), *given, reg=reg, debiased=debiased, tol=1e-11)
        return bar.histogram @ np.sin(LINE), bar.status

    C, solve = oracles.grid_cost((12,), 99), jax.jit(jax.grad(found, has_aux=True))
    slope = oracles.slope(lambda t: expected(C, *moved(t), debiased) @ np.sin(LINE))
    assert_allclose(solve(0.0)[0], slope, rtol=1e-5)
    slope, status = solve(0.3)  # a negative weight
    assert status == Status.INVALID_INPUT and jnp.isnan(slope)


@pytest.mark.slow
def test_a_batch_of_shifted_images_meets_in_between_where_a_plain_kernel_underflows(default_config):
    image = np.zeros((40, 40), np.float32)
    image[2:8, 3:7] = np.random.default_rng(0).random((6, 4)) + 1
    pair = np.stack([image, np.roll(image, (28, 32), (0, 1))])

    def between(t):
        return jaxot.barycenter(costs.grid((40, 40)), pair, jnp.stack([1 - t, t]), reg=0.5)

    assert np.exp(-(28**2 + 32**2) / 0.5) == 0
    bar = jax.vmap(between)(np.float32([0.25, 0.5]))
    assert bar.converged.all()
    for found, shift in zip(bar.histogram, [(7, 8), (14, 16)], strict=True):
        assert np.abs(found - np.roll(image, shift, (0, 1))).sum() < 0.02 * image.sum()


@pytest.mark.parametrize(
    ("cost", "histograms", "weights", "message"),
    [
        (costs.points(LINE, LINE[:5]), BUMPS, None, "must be square"),
        (costs.grid(12), BUMPS.T, None, r"shape \(12, 3\).*first axis"),
        (costs.grid(12), BUMPS * [[1], [1], [2]], None, "equal totals.*normalize=True"),
        (costs.grid(12), BUMPS * [[1], [-1], [1]], None, r"histograms\[1\] has a negative"),
        (costs.grid(12), BUMPS, [1, 2], "weights has shape"),
    ],
)
def test_bad_arguments(cost, histograms, weights, message):
    with pytest.raises(ValueError, match=message):
        jaxot.barycenter(cost, histograms, weights, reg=1.0)
