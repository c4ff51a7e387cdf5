import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import GRID, KINDS, grid_problem, problem

import jaxot


@pytest.mark.parametrize("reg", [0.2, 2e-3])
@pytest.mark.parametrize("kind", KINDS)
def test_every_view_of_a_plan_matches_the_dense_one(kind, reg):
    p = problem(kind)
    plan = jaxot.sinkhorn(*p.inputs(), reg=reg, tol=1e-11).plan
    P, x = oracles.sinkhorn(p.C, p.a, p.b, reg).plan, np.random.default_rng(0).normal(size=(11, 3))
    assert_allclose(plan @ x[:8, 0], P @ x[:8, 0], atol=1e-9)
    assert_allclose(plan.T @ x, P.T @ x, atol=1e-9)
    assert_allclose(np.concatenate(plan.marginals()), np.r_[p.a, p.b], atol=1e-9)
    assert_allclose(plan.entries, P[p.mask], atol=1e-9)
    assert_allclose(plan.T.entries, P[p.mask], atol=1e-9)
    assert_allclose(plan.background_mass, P[~p.mask].sum(), atol=1e-9)
    assert_allclose(plan.transport_cost, (P * p.C).sum(), atol=1e-9)


def test_grid_entries_follow_the_order_of_the_cost():
    cost, a, b = grid_problem()
    P = oracles.sinkhorn(oracles.grid_cost(GRID, 2.5), a, b, 0.5).plan
    plan = jaxot.sinkhorn(cost, a, b, reg=0.5, tol=1e-11).plan
    assert_allclose(plan.entries, P[cost.rows, cost.cols], atol=1e-10)
    assert_allclose(plan.T.entries, P.T[cost.T.rows, cost.T.cols], atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_rounding_is_the_papers_and_meets_its_bound(kind):
    p, target = problem(kind), problem(seed=5)
    plan = jaxot.sinkhorn(*p.inputs(), reg=0.05).plan
    P, rounded = np.asarray(plan.todense()), jaxot.round_plan(plan, target.a, target.b)
    G = np.asarray(rounded.todense())
    assert_allclose(G, oracles.rounded(P, target.a, target.b), atol=1e-14)
    assert_allclose(np.concatenate(rounded.marginals()), np.r_[target.a, target.b], atol=1e-14)
    assert np.abs(G - P).sum() <= 2 * np.abs(np.r_[P.sum(1) - target.a, P.sum(0) - target.b]).sum()
    assert_allclose(rounded.entries, G[p.mask], atol=1e-14)
    assert_allclose(rounded.background_mass, G[~p.mask].sum(), atol=1e-14)
    assert_allclose(rounded.transport_cost, (G * p.C).sum(), atol=1e-14)


def test_a_rounded_plan_can_be_rounded_again():
    p, target = problem(), problem(seed=5)
    once = jaxot.round_plan(jaxot.sinkhorn(*p.inputs(), reg=0.05).plan, target.a, target.b)
    twice = jaxot.round_plan(once, p.a, p.b)
    assert_allclose(
        twice.todense(), oracles.rounded(np.asarray(once.todense()), p.a, p.b), atol=1e-14
    )


def test_rounding_refuses_forbidden_pairs():
    p = problem()
    p.C[0, 0] = np.inf
    plan = jaxot.sinkhorn(*p.inputs(), reg=0.1).plan
    with pytest.raises(ValueError, match=r"forbids.*approx_ot"):
        jaxot.round_plan(plan, p.a, p.b)
    assert np.isnan(jax.jit(jaxot.round_plan)(plan, p.a, p.b).transport_cost)


def test_misuse_is_named():
    p = problem()
    plan = jaxot.sinkhorn(*p.inputs(), reg=0.1).plan
    with pytest.raises(ValueError, match=r"x has shape \(11,\)"):
        plan @ p.a
    with pytest.raises(ValueError, match="max_entries"):
        plan.todense(max_entries=10)
    with pytest.raises(TypeError, match="plan must be"):
        jaxot.round_plan(plan.todense(), p.a, p.b)
    for not_an_array in (plan, p.cost()):
        for convert in (np.argmax, np.asarray, np.sum, np.max):
            with pytest.raises(TypeError, match=r"todense|Cost\.max\(\)"):
                convert(not_an_array)
    with pytest.raises(ValueError, match="vmap"):
        jax.tree.map(lambda x: x[None], plan).marginals()
