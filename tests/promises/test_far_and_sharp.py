"""Numbers that a marginal error does not vouch for: a far point's, and a sharp plan's slope."""

import warnings

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.datasets import load_digits

import jaxot
from jaxot import Status, costs

pytestmark = pytest.mark.usefixtures("default_config")

REG = 0.1
PATHS = {
    "stored": {},
    "recomputed": {"most_stored_pairs": 0},
    "pooled": {"most_stored_pairs": 0, "fewest_pooled_pairs": 0, "fewest_pooled_points": 0},
    "tiled": {
        "most_stored_pairs": 0,
        "fewest_pooled_pairs": 0,
        "fewest_tiled_pairs": 0,
        "fewest_pooled_points": 0,
        "cell_points": 8,
        "chunk_pairs": 512,
    },
}


def with_an_outlier(build, n, d, distances):
    """For each distance: the status, and the outlier's gradient and the cost over their truths.

    Beside the outlier's costs the others' potentials are small, so it goes to its nearest points.
    """
    x, y = np.float32(np.random.default_rng(1).normal(size=(2, n, d)))
    ordinary = oracles.sinkhorn(cdist(x[1:200], y[1:200], "sqeuclidean"), *np.ones((2, 199)), REG)

    def loss(x):
        sol = jaxot.sinkhorn(build(x, y), reg=REG)
        return sol.value, (sol.status, sol.transport_cost)

    # With LLVM's optimisations on, since those are what make passes differ.
    options = {"xla_backend_optimization_level": 2}
    program = jax.jit(jax.grad(loss, has_aux=True), compiler_options=options)
    for distance in distances:
        x[0] = distance
        gradient, (status, transport_cost) = jax.device_get(program(x))  # before x changes again
        own = cdist(x[:1], y, "sqeuclidean")[0]
        shares = softmax(-own / REG)
        cost = shares @ own / n + ordinary.transport_cost / 199
        yield status, gradient[0] * n / (2 * (x[0] - shares @ y)), transport_cost / cost


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.slow
def test_a_far_outlier_has_its_whole_gradient(path, shrink):
    shrink(**PATHS[path])
    for status, gradient, cost in with_an_outlier(costs.points, 401, 2, range(1000, 1800, 100)):
        assert status == Status.CONVERGED
        assert_allclose([*gradient, cost], 1, rtol=2e-3)


@pytest.mark.slow
def test_a_far_outlier_among_7200_points():
    ((status, gradient, cost),) = with_an_outlier(costs.points, 7200, 3, [1000])
    assert status == Status.CONVERGED
    assert_allclose([*gradient, cost], 1, rtol=2e-3)


@pytest.mark.parametrize(
    "build",
    [costs.points, lambda x, y: costs.pairwise(lambda p, q: ((p - q) ** 2).sum(), x, y)],
    ids=["by a matrix product", "pairwise"],
)
@pytest.mark.slow
def test_where_passes_round_an_outlier_differently_the_status_says_so(build):
    near, *far = with_an_outlier(build, 400, 8, [15, 300, 600, 1000])
    assert near[0] == Status.CONVERGED
    assert_allclose(near[1], 1, rtol=0.02)
    assert [status for status, _, _ in far] == [Status.PRECISION_LIMIT] * 3


def test_the_error_is_measured_when_the_potentials_outgrow_their_frames():
    bins = np.arange(100.0)
    a, b = (softmax(-((bins - centre) ** 2) / 200) for centre in (30, 40))
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for reg, status in [(1e-4, 0), (1e-5, 2), (1e-6, 2)]:
            sol = jaxot.sinkhorn(costs.dense((bins[:, None] - bins) ** 2), a, b, reg=reg)
            P = np.asarray(sol.plan.todense())
            assert sol.status == status
            assert_allclose(sol.error, abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum(), rtol=1e-6)
    assert len(caught) == 2
    assert not any("float64" in str(warning.message) for warning in caught)


def slope_of_plan(P, weights, reg):
    """The gradient in C of `<P, weights>`, by the implicit function theorem."""
    hessian = np.block([[np.diag(P.sum(1)), P], [P.T, np.diag(P.sum(0))]])
    sums = np.r_[(P * weights).sum(1), (P * weights).sum(0)]
    x, y = np.split(np.linalg.lstsq(hessian, sums, rcond=1e-13)[0], [len(P)])
    return -P * (weights - x[:, None] - y) / reg


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.slow
def test_the_gradient_through_a_plan_that_is_nearly_a_matching(kind):
    digits, reg = load_digits().data / 16, 0.002
    weights = np.float32(np.outer(np.arange(20) % 3 - 1, np.arange(20)))
    pairs = np.divmod(np.arange(400), 20)

    @jax.jit
    @jax.grad
    def gradient(C):
        if kind == "dense":
            cost = costs.dense(C)
        else:
            cost = jaxot.SparseCost.from_entries(*pairs, C.ravel(), shape=C.shape, background=9.0)
        return (jaxot.sinkhorn(cost, reg=reg).plan.todense() * weights).sum()

    for first in (80, 160, 200, 240):
        C = cdist(digits[first : first + 20], digits[first + 20 : first + 40], "sqeuclidean")
        C /= C.mean()
        P = oracles.sinkhorn(C, *np.full((2, 20), 0.05), reg).plan
        expected = slope_of_plan(P, weights, reg)
        assert np.linalg.norm(gradient(C) - expected) < 0.1 * np.linalg.norm(expected), first
