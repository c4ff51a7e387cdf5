"""`log_at` and `rows_at` at their edges. The conformance suite reads every kind of cost."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import largest_array, problem, scattered_cost, slow
from scipy.special import logsumexp

import jaxot
from jaxot import costs

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(6, 2)), RNG.normal(size=(5, 2))
EVERY = np.arange(6)[:, None], np.arange(5)


@pytest.fixture(scope="module")
def plan():
    return jaxot.sinkhorn(costs.points(X, Y), reg=0.5).plan


def log_plan(C, reg, rho, a, b):
    """Unbalanced Sinkhorn in logarithms, to convergence."""
    f = np.zeros(len(a))
    for _ in range(3000):
        g = -reg * logsumexp((f[:, None] - C) / reg, 0, a[:, None]) / (1 + reg / rho)
        f = -reg * logsumexp((g - C) / reg, 1, b) / (1 + reg / rho)
    return np.log(np.outer(a, b)) + (f[:, None] + g - C) / reg


@pytest.mark.parametrize("moved", ["an outlier on each side", "a whole cloud"])
def test_a_mass_that_underflows_has_its_logarithm_and_gradient(moved, default_config):
    x, y, (a, b) = X.copy(), Y.copy(), (np.full(6, 1 / 6), np.full(5, 1 / 5))
    x[: 1 if "outlier" in moved else 6] += 15
    y[: 1 if "outlier" in moved else 0] -= 12

    @jax.jit
    def logs_and_gradient(x):
        def score(x):
            sol = jaxot.sinkhorn(costs.points(x, y), reg=0.5, unbalanced=0.5, tol=1e-5)
            logs = sol.plan.log_at(*EVERY)
            return logs[0, 1] + logs[2, 0] + logs[3, 3], (logs, sol.plan.todense())

        return jax.grad(score, has_aux=True)(x)

    def by_oracle(step):
        return log_plan(oracles.distances(x + step * X, y) ** 2, 0.5, 0.5, a, b)

    gradient, (logs, dense) = logs_and_gradient(x)
    assert not dense[0].any()
    assert_allclose(logs, by_oracle(0), rtol=1e-4, atol=1e-3)
    slope = oracles.slope(lambda step: by_oracle(step)[[0, 2, 3], [1, 0, 3]].sum())
    assert_allclose(np.vdot(gradient, X), slope, rtol=2e-3)


def test_a_point_that_a_partial_plan_leaves_behind(default_config):
    x = np.r_[X[:1] + 15, X[1:]]
    C, sol = (
        oracles.distances(x, Y) ** 2,
        jaxot.sinkhorn(costs.points(x, Y), reg=0.5, mass=0.5, tol=1e-5),
    )
    # The outlier is free, like some other row, so their entries differ only by the costs.
    P = oracles.relaxed(C, np.full(6, 1 / 6), np.full(5, 1 / 5), 0.5, mass=0.5).plan
    free = 1 + P[1:].sum(1).argmin()
    assert_allclose(
        sol.plan.log_at(0, np.arange(5)), np.log(P[free]) + (C[free] - C[0]) / 0.5, rtol=1e-4
    )


def test_a_pair_beyond_the_range_of_energies():
    plan = jaxot.sinkhorn_steps(costs.dense([[0, 1e12], [1e12, 0]]), reg=1, steps=1).plan
    assert_allclose(plan.log_at(0, [0, 1]), [np.log(0.5), -1e12 + np.log(0.5)], rtol=1e-12)


def rounded_on_entries():
    p = problem("mixed")
    rough = jaxot.sinkhorn_steps(p.cost(), p.a, p.b, reg=0.05, steps=1).plan
    return jaxot.round_plan(rough, p.a, p.b)


def on_a_periodic_stencil():
    cost = costs.grid((4, 5), radius=2.5, periodic=(True, False))
    return jaxot.sinkhorn_steps(cost, np.arange(1, 21) / 210, reg=0.5, steps=2).plan


def from_coarse_to_fine():
    return jaxot.approx_ot(costs.points(X, Y), accuracy=1e-3).plan


def staying_in_place():
    return jaxot.approx_ot(costs.grid(5, radius=2), relative_accuracy=1e-3).plan


@pytest.mark.parametrize(
    "build",
    [rounded_on_entries, on_a_periodic_stencil, slow(from_coarse_to_fine), slow(staying_in_place)],
)
def test_each_term_of_a_plan_is_read(build):
    plan = build().T
    P = plan @ np.eye(plan.shape[1])
    assert_allclose(np.exp(plan.log_at(*np.indices(plan.shape))), P, atol=1e-14)
    assert_allclose(plan.rows_at([2, 0, 2]), P[np.array([2, 0, 2])], atol=1e-14)


@pytest.mark.parametrize("index", [-1, 6, 2**32])
def test_an_index_out_of_range_is_an_error_or_nan(plan, index):
    for read in (lambda i: plan.log_at(i, 0), lambda i: plan.T.log_at(0, i), plan.rows_at):
        with pytest.raises(IndexError, match=f"index {index}, but must be from 0 to 5"):
            read([5, index])
        found = jax.jit(read)(np.array([5, index]))
        assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()


def test_indices_must_be_integers_that_broadcast(plan):
    with pytest.raises(TypeError, match="cols must hold integers"):
        plan.log_at(0, 1.0)
    with pytest.raises(TypeError, match="indices must hold integers"):
        plan.rows_at(np.ones(6, bool))
    with pytest.raises(ValueError, match=r"\(2,\) and cols \(3,\), which do not broadcast"):
        plan.log_at([0, 1], [0, 1, 2])
    assert plan.log_at([], 0).shape == (0,) and plan.rows_at([]).shape == (0, 5)


@pytest.mark.parametrize("kind", ["points", "stencil", "grid", "entries"])
def test_reading_a_few_pairs_makes_no_pass_over_the_others(kind):
    """Loops of a known length are allowed only for the bisection, whose steps are few."""
    n = 250_000
    cost = {
        "points": lambda: costs.points(*RNG.normal(size=(2, n, 3))),
        "stencil": lambda: costs.grid((500, 500), radius=6),
        "grid": lambda: costs.grid((500, 500)),
        "entries": lambda: scattered_cost(n, 3),
    }[kind]()
    plan = jax.eval_shape(lambda cost: jaxot.sinkhorn_steps(cost, reg=1, steps=1).plan, cost)
    read = jax.jit(lambda plan: (plan.log_at([1, 2], [3, 4]), plan.rows_at([5, 6])))
    text = read.lower(plan).as_text()
    assert largest_array(text) <= 6 * n
    assert ("stablehlo.while" in text) == (kind == "entries")
