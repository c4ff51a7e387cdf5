"""Getting a plan out, from every kind of plan, against the dense one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from problems import decay, grid_problem, problem, simplex, slow

import jaxot
from jaxot import costs

RNG = np.random.default_rng(0)
X, Y, A, B = RNG.random((23, 2)), RNG.random((31, 2)) + 0.3, simplex(RNG, 23), simplex(RNG, 31)
KEY = jax.random.key(0)


def sparse(kind, reg, concentrated=False):
    given = problem(kind)
    b = decay(len(given.b)) if concentrated else given.b
    return jaxot.sinkhorn(given.cost(), given.a, b, reg=reg, tol=1e-10).plan


def rounded(plan):
    return jaxot.round_plan(plan, *(simplex(RNG, size) for size in plan.shape))


def equal(cost):
    return jax.jit(lambda a: jaxot.approx_ot(cost, a, a, relative_accuracy=1e-3))(A).plan


def separable():
    a, b = (simplex(RNG, 441) ** 9 for _ in "ab")
    return jaxot.sinkhorn(costs.grid((21, 21)), a, b, reg=3.0, normalize=True).plan


PLANS = {
    "cheap": lambda: sparse("cheap", 0.3),
    "dear": lambda: sparse("dear", 0.1, concentrated=True),
    "rounded": lambda: rounded(sparse("mixed", 0.3)),
    "full": lambda: rounded(jaxot.sinkhorn(costs.points(X, Y), A, B, reg=0.05).plan),
    "listed": lambda: jaxot.approx_ot(costs.points(X, Y), A, B, relative_accuracy=1e-3).plan,
    "listed and rounded": lambda: rounded(plan_of("listed")[0]).T,
    "stencil": lambda: jaxot.sinkhorn(*grid_problem()[:1], reg=2.0).plan,
    "separable": separable,
    "sharded": lambda: (
        jaxot.sinkhorn(costs.points(X, Y).shard(jax.make_mesh((4,), ("x",)), "x"), reg=0.05).plan
    ),
    "equal, sparse": lambda: equal(costs.points(X, X, radius=0.3)),
    "equal, full": lambda: equal(costs.points(X, X)),
}
KINDS = [*list(PLANS)[:5], *map(slow, list(PLANS)[5:])]


@functools.cache
def plan_of(kind):
    plan = PLANS[kind]()
    return plan, np.asarray(plan.todense())


@pytest.mark.parametrize("kind", KINDS)
def test_top_k_and_to_scipy_are_exact(kind):
    plan, P = plan_of(kind)
    mass, cols = map(np.asarray, plan.top_k(6))
    assert_allclose(mass, -np.sort(-P)[:, :6], rtol=1e-9, atol=1e-100)
    assert_allclose(np.take_along_axis(P, cols, 1), mass, rtol=1e-9, atol=1e-100)
    assert (np.diff(np.sort(cols)) > 0).all()
    for threshold in (1e-100, 0.999 * np.quantile(P[P > 0], 0.6), 2):
        found = plan.to_scipy(threshold)
        assert_allclose(found.toarray(), np.where(threshold <= P, P, 0), rtol=1e-9)
        assert found.nnz == (threshold <= P).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_draws_fit_the_plan(kind):
    plan, P = plan_of(kind)
    rows, cols = map(np.asarray, plan.sample(KEY, 400_000))
    counts, expected = np.bincount(rows * P.shape[1] + cols, minlength=P.size), 400_000 * P.ravel()
    assert not counts[expected == 0].any()
    # Pairs that are too rare for the test share one bin with the commonest.
    bins = np.where(expected > 5, np.arange(P.size), expected.argmax())
    counts, expected = (np.bincount(bins, x)[np.unique(bins)] for x in (counts, expected))
    assert scipy.stats.chisquare(counts, expected * 400_000 / expected.sum()).pvalue > 1e-3
    assert abs(np.corrcoef(rows[1:], rows[:-1])[0, 1]) < 0.01


@pytest.mark.parametrize("kind", ["rounded", "listed"])
def test_products_from_the_left_and_means(kind):
    plan, P = plan_of(kind)
    x, y = RNG.normal(size=(3, len(P))), RNG.normal(size=(P.shape[1], 2))
    assert_allclose(x @ plan, x @ P)
    assert_allclose(jnp.asarray(x[0]) @ plan, x[0] @ P)
    assert_allclose(plan.project(y), P @ y / P.sum(1, keepdims=True))


def test_background_marginals():
    (plan, P), far = plan_of("rounded"), ~problem("mixed").mask
    assert_allclose(
        np.r_[plan.background_marginals()], np.r_[(P * far).sum(1), (P * far).sum(0)], atol=1e-15
    )
    with pytest.raises(AttributeError, match="full cost"):
        plan_of("full")[0].background_marginals()


def mapped(x, new, a):
    """The oracle's map of the `new` points."""
    g = oracles.sinkhorn(oracles.distances(x, Y) ** 2, a, B, 0.05).g
    rows = B * np.exp((g - oracles.distances(new, Y) ** 2) / 0.05)
    return rows @ Y / rows.sum(1, keepdims=True)


def test_new_points_and_empty_ones_are_mapped_differentiably():
    new, a = RNG.random((5, 2)), np.r_[0, A[1:]] / A[1:].sum()

    def maps(t):
        plan = jaxot.sinkhorn(costs.points(t * X, Y), a, B, reg=0.05, tol=1e-11).plan
        extended = plan.extend(costs.points(t * new, Y))
        found = jnp.vstack([plan.project(Y), extended.project(Y)])
        return jnp.square(found).sum(), (found, extended.marginals()[0])

    slope, (found, sums) = jax.jit(jax.grad(maps, has_aux=True))(1.0)
    assert_allclose(found, mapped(X, np.r_[X, new], a), rtol=1e-7)
    assert_allclose(sums, 0.2)
    expected = oracles.slope(lambda h: (mapped((1 + h) * X, (1 + h) * np.r_[X, new], a) ** 2).sum())
    assert_allclose(slope, expected, rtol=1e-5)


def test_a_plan_from_coarse_to_fine_sends_a_new_point_to_its_best_column():
    res, new = jaxot.approx_ot(costs.points(X, Y), A, B, relative_accuracy=1e-6), RNG.random((9, 2))
    mass, cols = res.plan.extend(costs.points(new, Y), np.arange(9.0)).top_k(1)
    assert (
        np.asarray(cols[1:, 0])
        == (oracles.distances(new, Y) ** 2 - np.asarray(res.g)).argmin(1)[1:]
    ).all()
    assert_allclose(mass[:, 0], np.arange(9), rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "full"])
def test_in_a_jitted_batch_with_an_invalid_element(kind):
    cost = costs.points(X, Y, **({"radius": 0.5} if kind == "sparse" else {}))

    def read(a, key):
        plan = jaxot.sinkhorn(cost, a, B, reg=0.05, tol=1e-10).plan
        return plan.top_k(2), plan.sample(key, 4000), plan.extend(cost, a).project(Y)

    weights = np.stack([A, A[::-1], -A])
    (mass, cols), (rows, _), means = jax.jit(jax.vmap(read))(weights, jax.random.split(KEY, 3))
    for k in (0, 1):
        P = oracles.sinkhorn(cost.todense(), weights[k], B, 0.05).plan
        assert_allclose(mass[k], -np.sort(-P)[:, :2], rtol=1e-6)
        assert_allclose(means[k], P @ Y / weights[k, :, None], rtol=1e-6)
        assert_allclose(np.bincount(rows[k], minlength=23) / 4000, weights[k], atol=0.02)
    assert jnp.isnan(mass[2]).all() and jnp.isnan(means[2]).all()
    assert (cols[2] == -1).all() and (rows[2] == -1).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda plan: plan.top_k(32), ValueError, "k is 32.*31 columns"),
        (lambda plan: plan.sample(0, 5), TypeError, "jax.random.key"),
        (lambda plan: plan.to_scipy(1e-9, max_entries=20), ValueError, "max_entries = 20.*top_k"),
        (lambda plan: jax.jit(lambda p: p.to_scipy(0.1))(plan), TypeError, "concrete plan"),
        (lambda plan: plan.extend(costs.points(Y, X)), ValueError, "23 columns, not 31"),
        (lambda plan: plan.extend(costs.points(X, Y[::-1])), ValueError, "other points"),
        (lambda plan: plan.project(X), ValueError, r"y has shape \(23, 2\)"),
        (lambda plan: X @ plan, ValueError, r"x @ plan needs \(23,\)"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(plan_of("full")[0])
