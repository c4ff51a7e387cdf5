"""What every solver does with its arguments: raw counts, empty sides, `throw`, and mixed sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import DTYPES, centred, compilations, problem

import jaxot
from jaxot import Status

SHARES, C = np.array([0.1, 0.2, 0.3, 0.4]), oracles.grid_cost((4,), 2)
SOLVERS = {
    "sinkhorn": lambda *given, **options: jaxot.sinkhorn(*given, reg=0.5, **options),
    "symmetric": lambda cost, a, b, **options: jaxot.sinkhorn_symmetric(
        cost, a, reg=0.5, **options
    ),
    "divergence": lambda *given, **options: jaxot.sinkhorn_divergence(*given, reg=0.5, **options),
    "approx": lambda *given, **options: jaxot.approx_ot(*given, accuracy=1e-3, **options),
    "approx symmetric": lambda cost, a, b, **options: jaxot.approx_ot_symmetric(
        cost, a, accuracy=1e-3, **options
    ),
}


def line():
    return jaxot.SparseCost.from_dense(np.float32(C), background=4)


@pytest.mark.parametrize("total", [1, 1e7, 1e8, 1e30])
def test_normalize_keeps_the_gradient_of_raw_counts(total):
    cost, a = jaxot.costs.grid((4,), radius=2), np.float32(total * SHARES)

    def loss(a):
        return jaxot.sinkhorn(
            cost, a, np.float32([4, 3, 2, 1]), reg=0.5, tol=1e-5, normalize=True
        ).value

    value, gradient = jax.value_and_grad(loss)(a)
    expected = oracles.sinkhorn(C, SHARES, SHARES[::-1], 0.5)
    assert_allclose(value, expected.value, rtol=1e-5)
    assert_allclose(total * np.float64(gradient), expected.f - SHARES @ expected.f, atol=1e-3)
    assert_allclose(
        centred(total * np.float64(gradient)), [-1.653, -0.835, 0.615, 1.873], atol=2e-3
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_every_solver_normalizes(solver):
    a, b = SHARES, SHARES[::-1]
    aa, ab = (oracles.sinkhorn(C, a, x, 0.5).value for x in (a, b))
    expected = {"sinkhorn": ab, "symmetric": aa, "divergence": ab - aa}
    expected |= {"approx": oracles.optimum(C, a, b), "approx symmetric": 0}
    result = SOLVERS[solver](line(), np.float32(1e8 * a), np.float32(3 * b), normalize=True)
    assert_allclose(result.value, expected[solver], atol=2e-3)


@pytest.mark.parametrize("rho", [None, 1.0])
@pytest.mark.slow
def test_totals_that_drown_the_value_are_reported(rho):
    def solve(total, dtype):
        a = dtype(total * SHARES)
        return jaxot.sinkhorn(line(), a, a[::-1], reg=0.5, unbalanced=rho)

    assert solve(1e3, np.float32).converged
    assert solve(1e8, np.float64).converged
    for total, dtype in [(1e7, np.float32), (1e8, np.float32), (1e16, np.float64)]:
        with pytest.warns(jaxot.ConvergenceWarning, match="normalize=True"):
            assert solve(total, dtype).status == Status.PRECISION_LIMIT


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_empty_side_costs_the_other_sides_penalty(dtype):
    b, nothing, rho = dtype(3 * SHARES), np.zeros(4, dtype), 0.7
    for pair, total in [((nothing, b), 3), ((b, nothing), 3), ((nothing, nothing), 0)]:
        sol = jaxot.sinkhorn(line(), *pair, reg=0.5, unbalanced=rho)
        assert sol.converged
        assert_allclose(sol.value, rho * total, rtol=1e-6)
        assert sol.transport_cost == 0
        assert not sol.plan.todense().any()
        assert np.isfinite(np.r_[sol.f, sol.g]).all()
    with pytest.raises(ValueError, match="all zeros"):
        jaxot.sinkhorn(line(), nothing, b, reg=0.5, unbalanced=rho, normalize=True)


@pytest.mark.slow
def test_an_empty_side_in_a_divergence_and_a_gradient():
    b, rho, cost = np.float32(3 * SHARES), 0.7, jaxot.costs.grid((4,), radius=2)

    @jax.jit
    def losses(a, b):
        options = {"reg": 0.5, "unbalanced": rho, "tol": 1e-5}
        gradients = jax.grad(lambda *x: jaxot.sinkhorn(cost, *x, **options).value, (0, 1))(a, b)
        return jaxot.sinkhorn_divergence(cost, a, b, **options).value, gradients

    divergence, (da, db) = losses(0 * b, b)
    own = oracles.sinkhorn(C, b, b, 0.5, rho).value
    assert_allclose(divergence, 3 * rho - own / 2 + 0.5 * 3**2 / 2, rtol=1e-5)
    assert_allclose(db, rho, rtol=1e-6)
    assert (np.isfinite(da) & (da < -1e6)).all()  # the true slope is -inf


@pytest.mark.parametrize("solver", SOLVERS)
def test_throw_raises_on_a_concrete_solve_that_stops_short(solver):
    inputs = line(), np.float32(SHARES), np.float32(SHARES[::-1])
    assert SOLVERS[solver](*inputs, throw=True).converged
    with pytest.raises(jaxot.ConvergenceError, match=r"MAX_ITER.*Raise max_iter"):
        SOLVERS[solver](*inputs, throw=True, max_iter=0)


def test_throw_raises_inside_jit_vmap_and_grad():
    cost = jaxot.costs.grid((4,), radius=2)

    def gradients(A, max_iter, throw=True):
        solve = lambda a: jaxot.sinkhorn(cost, a, reg=0.5, max_iter=max_iter, throw=throw).value  # noqa: E731
        return jax.vmap(jax.grad(solve))(A)

    good, bad, step = np.stack([SHARES] * 2), np.stack([SHARES, -SHARES]), jax.jit(gradients)
    assert np.isfinite(step(good, 100)).all()
    for A, max_iter, message in [(bad, 100, "INVALID_INPUT.*Check for"), (good, 1, "MAX_ITER")]:
        with pytest.raises(jax.errors.JaxRuntimeError, match=message):
            jax.block_until_ready(step(A, max_iter))
    assert not jax.make_jaxpr(lambda A: gradients(A, 100, False))(good).effects


def test_a_loop_over_small_clouds_compiles_once(default_config):
    rng = np.random.default_rng(0)

    def solve(n, m):
        x, y = rng.random((n, 2)), rng.random((m, 2))
        sol = jaxot.sinkhorn(jaxot.costs.points(x, y, radius=0.3), reg=0.01, tol=1e-5)
        truncated = np.minimum(oracles.distances(x, y), 0.3) ** 2
        expected = oracles.sinkhorn(truncated, np.ones(n) / n, np.ones(m), 0.01)
        assert_allclose(float(sol.value), expected.value, rtol=1e-5)
        assert_allclose(centred(sol.f), centred(expected.f), atol=1e-4)
        assert (sol.g.shape, sol.plan.shape) == ((m,), (n, m))

    solve(35, 60)
    with compilations() as events:
        for n, m in rng.integers(35, 61, size=(5, 2)):
            solve(n, m)
    assert not events


@pytest.mark.parametrize("background", [1.0, 1e12, np.inf])
@pytest.mark.slow
def test_rounding_the_sizes_up_changes_no_result(background):
    p = problem("cheap", symmetric=True)
    p = p._replace(C=np.where(p.mask, p.C, background), background=background)
    cost, a, b = p.inputs()
    expected = oracles.sinkhorn(np.where(p.C < 2, p.C, np.inf), a, b, 0.1)
    for placed in (cost, jax.device_put(cost, jax.devices()[1])):  # a placed one is not rounded
        sol = jaxot.sinkhorn(placed, a, b, reg=0.1, tol=1e-10)
        assert_allclose(sol.plan.todense(), expected.plan, atol=1e-9)
    assert sol.f.devices() == {jax.devices()[1]}


def test_a_grid_whose_costs_vanish_in_the_weights_dtype_is_refused():
    cost = jaxot.costs.grid((4,), radius=0.02, spacing=0.01, p=30)
    with pytest.raises(ValueError, match=r"float32.*\bp\b"):
        jaxot.sinkhorn(cost, jnp.float32(SHARES), reg=1e-30)
