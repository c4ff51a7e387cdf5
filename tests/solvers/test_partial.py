"""Transport that moves part of the mass, or holds only one side to its weights."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import ot
import pytest
from numpy.testing import assert_allclose
from problems import problem, slow

import jaxot
from jaxot import Status, costs

GIVEN = problem("mixed")
C, A, B = GIVEN.C, 2 * GIVEN.a * (np.arange(len(GIVEN.a)) != 1), 3 * GIVEN.b
RNG = np.random.default_rng(0)
X, Y = RNG.random((len(A), 2)), RNG.random((len(B), 2)) + 0.2


def assert_agrees(sol, expected, C, reg, rtol):
    assert sol.converged
    assert_allclose(
        [sol.value, sol.transport_cost], [expected.value, (expected.plan * C).sum()], rtol
    )
    assert_allclose(sol.plan.todense(), expected.plan, atol=rtol)
    exponent = (np.asarray(sol.f)[:, None] + np.asarray(sol.g) - C) / reg
    assert_allclose(np.outer(A, B) * np.exp(exponent), expected.plan, atol=10 * rtol)


@pytest.mark.parametrize("rho", [(0.3, 2.0), (np.inf, 0.5), (0.05, np.inf), (np.inf, 0), (0, 0.5)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_a_penalty_for_each_side(rho, dtype, tol):
    sol = jaxot.sinkhorn(GIVEN.cost(dtype), dtype(A), dtype(B), reg=0.1, unbalanced=rho, tol=tol)
    assert_agrees(sol, oracles.relaxed(C, A, B, 0.1, rho=rho), C, 0.1, 30 * tol)


@pytest.mark.parametrize(("mass", "reg"), [(0.01, 0.1), (1.2, 0.1), (1.2, 0.02), (A.sum(), 0.1)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), slow(np.float32, 1e-5)])
def test_part_of_the_mass(mass, reg, dtype, tol):
    sol = jaxot.sinkhorn(GIVEN.cost(dtype), dtype(A), dtype(B), reg=reg, mass=mass, tol=tol)
    assert_agrees(sol, oracles.relaxed(C, A, B, reg, mass=mass), C, reg, 30 * tol)


@pytest.mark.parametrize("accelerate", [True, slow(False)])
def test_a_pair_that_starts_far_above_the_level_is_still_found(accelerate, default_config):
    # Two rows first fight over one column. The loser must not settle for the cost of 5.
    cost = costs.dense(np.float32([[0, 9, 5], [0.01, 9, 5], [9, 2, 9]]))
    ones, how = np.ones(3, np.float32), {"mass": 2, "accelerate": accelerate}
    sol = jaxot.sinkhorn(cost, ones, ones, reg=0.004, **how)
    assert_allclose(sol.transport_cost, 2, atol=0.02)


@pytest.mark.parametrize("kind", ["mass", "whole side", "pair"])
@pytest.mark.slow
def test_derivatives_of_the_value_and_the_plan(kind):
    def moved(t):
        a, x = A * (1 + t * np.cos(np.arange(len(A)))), (1 + t) * X
        how = {
            "mass": {"mass": 1.2 + t},
            "whole side": {"mass": a.sum()},
            "pair": {"rho": (np.inf, 0.5 + t)},
        }[kind]
        return x, a, (1 - t) * B, 0.1 + t / 10, how

    def outputs(t):
        x, a, b, reg, how = moved(t)
        how = {name.replace("rho", "unbalanced"): value for name, value in how.items()}
        sol = jaxot.sinkhorn(costs.points(x, Y), a, b, reg=reg, tol=1e-12, **how)
        return jnp.stack([sol.value, sol.transport_cost + (sol.plan @ Y[:, 0])[0]])

    def expected(t):
        x, a, b, reg, how = moved(t)
        found = oracles.relaxed(cost := oracles.distances(x, Y) ** 2, a, b, reg, **how)
        return np.array([found.value, (found.plan * cost).sum() + found.plan[0] @ Y[:, 0]])

    assert_allclose(jax.jit(jax.jacrev(outputs))(0.0), oracles.slope(expected), rtol=1e-5)


@pytest.mark.parametrize("kind", ["full", "sparse"])
@pytest.mark.slow
def test_a_partial_bracket_and_its_gradient(kind):
    cost, matrix = (
        (GIVEN.cost(), C)
        if kind == "sparse"
        else (costs.points(X, Y), oracles.distances(X, Y) ** 2)
    )

    def value(mass):
        res = jaxot.approx_ot(cost, A, B, mass=mass, relative_accuracy=1e-4)
        return res.value, res

    def optimum(mass):
        return (ot.partial.partial_wasserstein(A, B, matrix, m=mass) * matrix).sum()

    solve = jax.jit(jax.grad(value, has_aux=True))
    for mass in (0.1, 1.2, A.sum() - 1e-9):
        slope, res = solve(mass)
        f, g, P = map(np.asarray, (res.f, res.g, res.plan.todense()))
        assert res.converged
        assert res.lower_bound <= optimum(mass) <= res.value <= 1.00011 * res.lower_bound
        assert (np.r_[P.sum(1) - A, P.sum(0) - B] < 1e-13).all() and (
            f[:, None] + g <= matrix
        ).all()
        assert_allclose([P.sum(), (P * matrix).sum()], [mass, res.value], rtol=1e-9)
        staying = (A.sum() - mass) * f.max() + (B.sum() - mass) * g.max()
        assert_allclose(A @ f + B @ g - staying, res.lower_bound, rtol=1e-9)
        if mass < 1.5:
            assert_allclose(slope, oracles.slope(lambda h, mass=mass: optimum(mass + h)), rtol=0.02)
    assert solve(5.0)[1].status == Status.INVALID_INPUT


@pytest.mark.slow
def test_mass_that_must_move_but_cannot_is_reported():
    cost = costs.dense([[0, 1.0], [np.inf, np.inf]])
    for how, possible in (
        ({"mass": 0.4}, {"mass": 0.6}),
        ({"unbalanced": (1.0, np.inf)}, {"unbalanced": (np.inf, 1.0)}),
    ):
        assert jaxot.sinkhorn(cost, reg=0.1, **how).converged
        with pytest.raises(jaxot.ConvergenceError, match="INFEASIBLE"):
            jaxot.sinkhorn(cost, reg=0.1, throw=True, **possible)


@pytest.mark.parametrize(
    ("solver", "arguments", "error", "message"),
    [
        (jaxot.sinkhorn, {"mass": 2.5}, ValueError, r"mass is 2\.5.*smaller total, 1\.\d"),
        (jaxot.sinkhorn, {"mass": 1.5, "normalize": True}, ValueError, "smaller total, 1"),
        (jaxot.sinkhorn, {"mass": 0}, ValueError, "mass"),
        (jaxot.sinkhorn, {"mass": 1, "unbalanced": 1}, ValueError, "one of them"),
        (jaxot.sinkhorn, {"unbalanced": (1, 2, 3)}, ValueError, "has 3 numbers"),
        (jaxot.sinkhorn, {"unbalanced": (1, -np.inf)}, ValueError, "unbalanced"),
        (jaxot.sinkhorn, {"unbalanced": (np.inf, np.inf)}, ValueError, "equal totals"),
        (jaxot.sinkhorn_divergence, {"unbalanced": (1, 2)}, TypeError, "one number"),
    ],
)
def test_bad_arguments(solver, arguments, error, message):
    with pytest.raises(error, match=message):
        solver(GIVEN.cost(), A, B, reg=0.1, **arguments)


@pytest.mark.slow
def test_a_nearly_free_side_survives_a_coarse_start(shrink, default_config):
    """Its far points' targets underflow in the coarse problem."""
    shrink(most_stored_pairs=0, fewest_pooled_pairs=0, fewest_pooled_points=0)
    rng, reg = np.random.default_rng(0), 0.05
    y, x = np.float32(rng.normal(size=(900, 2))), np.float32(3 * rng.normal(size=(800, 2)))
    a, b, C = np.full(800, 1 / 800), np.full(900, 1 / 900), oracles.distances(x, y) ** 2
    solve = jax.jit(functools.partial(jaxot.sinkhorn, costs.points(x, y), reg=reg, max_iter=50))
    for rho in ((np.inf, 0.0), (np.inf, 1e-3)):
        sol, expected = (
            solve(unbalanced=np.float32(rho)),
            oracles.relaxed(np.float64(C), a, b, reg, rho=rho),
        )
        assert sol.converged
        assert_allclose(sol.value, expected.value, 1e-4)


def test_fixed_steps_have_no_free_side():
    def value(rho):
        return jaxot.sinkhorn_steps(costs.dense(C), reg=1, steps=1, unbalanced=(np.inf, rho)).value

    with pytest.raises(ValueError, match="needs no steps"):
        value(0)
    assert np.isnan(jax.jit(value)(0.0))
