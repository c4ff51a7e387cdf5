"""The recipes of docs/layers.md give what a plain dense loop does."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from test_docs import ROOT, run_page


@pytest.fixture(scope="module")
def page():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        names = run_page(ROOT / "docs/layers.md")
        names["plan"] = names["sol"].plan.todense()
    return {k: np.asarray(x) if isinstance(x, jax.Array) else x for k, x in names.items()}


def normalised_in_turn(Q, steps):
    """Columns and then rows, each to a sum of 1."""
    for _ in range(steps):
        Q = Q / Q.sum(0)
        Q = Q / Q.sum(1, keepdims=True)
    return Q


def test_balanced_clusters(page):
    x, y = (z / np.linalg.norm(z, axis=1)[:, None] for z in (page["features"], page["prototypes"]))
    assert_allclose(page["codes"], normalised_in_turn(np.exp(x @ y.T / 0.05), 3), atol=2e-5)


def test_matching_with_a_dustbin(page):
    def loss(step):
        scores = np.pad(page["scores"] + step * change, (0, 1), constant_values=1 + step)
        logs = oracles.steps(-scores, np.r_[np.ones(6), 5], np.r_[np.ones(5), 6], 1, 100).log_plan
        return -logs[page["rows"], page["cols"]].mean()

    change, (by_score, by_dustbin) = np.cos(page["scores"]), jax.device_get(page["gradients"])
    found = page["loss"], np.vdot(by_score, change) + by_dustbin
    assert_allclose(found, [loss(0), oracles.slope(loss)], rtol=1e-4)


def test_routing(page):
    for logits, experts, gates in zip(page["logits"], page["experts"], page["gates"], strict=True):
        expected = normalised_in_turn(np.exp(logits / 0.1), 10).argmax(1)
        assert (experts == expected).all()
        assert_allclose(gates, softmax(logits, 1)[np.arange(128), expected], rtol=1e-5)


def test_coupling_cells(page):
    """OTT-JAX's convention: the fixed point of `u = (a / (K @ v)) ** tau`, and likewise for v."""
    C, tau = oracles.distances(page["x"], page["y"]) ** 2, page["tau"]
    logits, f = -C / C.mean() / page["epsilon"], np.zeros(60)
    for _ in range(300):
        g = tau * (np.log(1 / 50) - logsumexp(logits + f[:, None], 0))
        f = tau * (np.log(1 / 60) - logsumexp(logits + g, 1))
    P = np.exp(logits + f[:, None] + g)
    assert np.abs(page["plan"] - P).sum() < 2e-3
    assert_allclose(page["shares"], (P / P.sum(0)).T @ np.eye(3)[page["types_x"]], atol=1e-3)
