import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import CLOSE, DTYPES, GRID, KINDS, TOL, centred, decay, grid_problem, problem

import jaxot
from jaxot import Status


def assert_matches(sol, expected, close):
    assert sol.converged
    assert_allclose(sol.value, expected.value, rtol=close, atol=close)
    assert_allclose(sol.transport_cost, expected.transport_cost, rtol=close, atol=close)
    assert_allclose(sol.plan.todense(), expected.plan, atol=close * expected.plan.sum())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("reg", [3.0, 0.2, 0.02, 6e-4])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_the_dense_solver(kind, reg, dtype):
    p = problem(kind)
    sol = jaxot.sinkhorn(*p.inputs(dtype), reg=reg, tol=TOL[dtype])
    assert sol.value.dtype == sol.f.dtype == dtype
    assert_matches(sol, oracles.sinkhorn(p.C, p.a, p.b, reg), CLOSE[dtype])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("reg", [0.5, 0.05, 6.25 * 3e-4])
def test_grid_agrees_with_the_dense_solver(reg, dtype):
    cost, a, b = grid_problem(dtype)
    sol = jaxot.sinkhorn(cost, a, b, reg=reg, tol=TOL[dtype])
    assert sol.value.dtype == dtype
    assert_matches(sol, oracles.sinkhorn(oracles.grid_cost(GRID, 2.5), a, b, reg), CLOSE[dtype])


@pytest.mark.parametrize("total", [1.0, 7.0, 1e-3])
def test_results_follow_their_definitions(total):
    p = problem()
    a, b = total * p.a, total * p.b
    sol = jaxot.sinkhorn(p.cost(), a, b, reg=0.05, tol=1e-2)
    f, g, P = np.asarray(sol.f), np.asarray(sol.g), np.asarray(sol.plan.todense())
    assert_allclose(P, np.outer(a, b) * np.exp((f[:, None] + g - p.C) / 0.05), rtol=1e-10)
    error = (np.abs(P.sum(1) - a).sum() + np.abs(P.sum(0) - b).sum()) / total
    assert 1e-5 < error <= 1e-2
    assert_allclose(sol.error, error, rtol=1e-8)
    assert_allclose(sol.transport_cost, (P * p.C).sum(), rtol=1e-12)
    assert_allclose(sol.value, oracles.sinkhorn(p.C, a, b, 0.05).value, rtol=1e-3)


def test_zero_weights_get_the_potentials_that_are_the_limit_of_small_ones():
    p = problem()
    a, b = p.a * (np.arange(11) % 3 > 0), p.b * (np.arange(8) > 2)
    a, b = a / a.sum(), b / b.sum()
    for reg in (0.1, 1e-3):
        sol, expected = (
            jaxot.sinkhorn(p.cost(), a, b, reg=reg, tol=1e-11),
            oracles.sinkhorn(p.C, a, b, reg),
        )
        assert_matches(sol, expected, 1e-8)
        assert_allclose(centred(sol.f), centred(expected.f), atol=1e-7)
        assert_allclose(centred(sol.g), centred(expected.g), atol=1e-7)


@pytest.mark.parametrize("reg", [0.1, 0.01, 1e-3])
def test_plain_iteration_meets_the_papers_bound(reg):
    p, tol = problem("dear"), 0.02
    sol = jaxot.sinkhorn(*p.inputs(), reg=reg, tol=tol, accelerate=False)
    R = np.abs(p.C).max() / reg - np.log(min(p.a.min(), p.b.min()))
    assert sol.converged
    assert 2 * int(sol.n_iter) <= 2 + 4 * R / tol


def test_unaccelerated_iterates_are_the_papers():
    p = problem()
    K, v = np.exp(-p.C / 0.1), p.b
    for _ in range(3):
        u = p.a / (K @ v)
        previous, v = v, p.b / (K.T @ u)
    with pytest.warns(jaxot.ConvergenceWarning):
        sol = jaxot.sinkhorn(*p.inputs(), reg=0.1, tol=0, max_iter=3, accelerate=False)
    assert_allclose(sol.plan.todense(), u[:, None] * K * previous, rtol=1e-10)


def test_acceleration_cuts_iterations_and_spares_easy_problems():
    def iterations(p, reg, accelerate):
        return int(jaxot.sinkhorn(*p.inputs(), reg=reg, tol=1e-6, accelerate=accelerate).n_iter)

    hard, easy = problem("cheap"), problem("dear")
    assert 3 * iterations(hard, 0.004, True) < iterations(hard, 0.004, False)
    for reg in (1.0, 0.1, 1e-3):
        assert iterations(easy, reg, True) <= 1.2 * iterations(easy, reg, False)


@pytest.mark.parametrize("reg", [0.1, 1e-3])
def test_warm_start_resumes_and_survives_a_wild_guess(reg):
    p = problem().mapped(lambda x: x + 50)
    cost, a, b = p.cost(), 3 * p.a, 3 * p.b
    cold = jaxot.sinkhorn(cost, a, b, reg=reg, tol=1e-9)
    assert jaxot.sinkhorn(cost, a, b, reg=reg, tol=1e-8, init=(cold.f, cold.g)).n_iter <= 2
    wild = 1e3 * np.cos(np.arange(11)), 1e3 * np.sin(np.arange(8))
    sol = jaxot.sinkhorn(cost, a, b, reg=reg, tol=1e-11, init=wild)
    assert_matches(sol, oracles.sinkhorn(p.C, a, b, reg), 1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("reg", [0.3, 0.01, 6e-4])
@pytest.mark.parametrize("kind", KINDS)
def test_symmetric_solver(kind, reg, dtype):
    p = problem(kind, symmetric=True)._replace(a=decay(10, 0.7))
    sol = jaxot.sinkhorn_symmetric(p.cost(dtype), p.a.astype(dtype), reg=reg, tol=TOL[dtype])
    assert_matches(sol, oracles.sinkhorn(p.C, p.a, p.a, reg), CLOSE[dtype])
    assert_allclose(sol.f, sol.g, rtol=0)
    assert_allclose(sol.plan.todense(), sol.plan.todense().T, atol=1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("reg", "rho"), [(0.2, 1.0), (0.2, 0.02), (2e-3, 0.3), (2e-3, 0.02), (0.05, 100.0)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_unbalanced_agrees_with_the_dense_solver(kind, reg, rho, dtype):
    p = problem(kind)
    p = p._replace(b=2.5 * p.b * (np.arange(8) != 1))
    sol = jaxot.sinkhorn(*p.inputs(dtype), reg=reg, unbalanced=rho, tol=TOL[dtype])
    expected = oracles.sinkhorn(p.C, p.a, p.b, reg, rho)
    assert_matches(sol, expected, CLOSE[dtype])
    assert_allclose(
        np.r_[sol.f, sol.g], np.r_[expected.f, expected.g], atol=CLOSE[dtype] * max(rho, 1)
    )


def test_unbalanced_error_is_held_against_the_tilted_marginals():
    p = problem()
    sol = jaxot.sinkhorn(p.cost(), p.a, 2 * p.b, reg=0.02, unbalanced=0.5, tol=0.01)
    P = np.asarray(sol.plan.todense())
    targets = np.r_[p.a, 2 * p.b] * np.exp(-np.r_[sol.f, sol.g] / 0.5)
    assert_allclose(
        sol.error, np.abs(np.r_[P.sum(1), P.sum(0)] - targets).sum() / P.sum(), rtol=1e-7
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_large_rho_is_the_balanced_problem_and_as_quick(dtype):
    p = problem()
    balanced = jaxot.sinkhorn(*p.inputs(dtype), reg=0.05, tol=1e-5)
    sol = jaxot.sinkhorn(*p.inputs(dtype), reg=0.05, unbalanced=1e7, tol=1e-5)
    assert_allclose(sol.value, oracles.sinkhorn(p.C, p.a, p.b, 0.05).value, rtol=1e-5)
    assert int(sol.n_iter) <= 1.2 * int(balanced.n_iter)


def test_unbalanced_drops_a_point_that_cannot_move():
    p = problem("cheap")
    p = p._replace(C=np.where(p.mask, p.C, np.inf), background=np.inf)
    sol = jaxot.sinkhorn(*p.inputs(), reg=0.1, unbalanced=1.0, tol=1e-11)
    assert_matches(sol, oracles.sinkhorn(p.C, p.a, p.b, 0.1, 1.0), 1e-8)
    assert np.isfinite(sol.f).all()


def test_progress_shows_a_bar_and_leaves_no_trace_when_off(capsys):
    cost, a, b = grid_problem()
    sol = jaxot.sinkhorn(cost, a, b, reg=0.05, progress=True)
    jax.effects_barrier()
    assert sol.status == Status.CONVERGED
    assert f"jaxot: {sol.n_iter}it" in capsys.readouterr().err
    quiet = jax.make_jaxpr(lambda a: jaxot.sinkhorn(cost, a, b, reg=0.05))(a)
    assert not quiet.effects
    assert "callback" not in str(quiet)


@pytest.mark.slow
def test_the_symmetric_solver_is_accelerated_where_points_would_rather_swap():
    p = problem(symmetric=True)
    i, j = np.argwhere(np.triu(p.mask, 1))[0]
    p.C[:] = 1
    p.C[i, j] = p.C[j, i] = 0
    a = np.full(10, 0.1) + 2e-3 * (np.eye(10)[i] - np.eye(10)[j])
    fast, plain = (
        jaxot.sinkhorn_symmetric(p.cost(), a, reg=0.02, tol=1e-6, accelerate=accelerate)
        for accelerate in (True, False)
    )
    assert_allclose(fast.value, oracles.sinkhorn(p.C, a, a, 0.02).value, atol=1e-6)
    assert 3 * fast.n_iter < plain.n_iter
