import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import DTYPES, GRID, KINDS, decay, grid_problem, problem

import jaxot
from jaxot import Status


def assert_certificate(res, C, a, b):
    """The bracket holds, and its two ends are what the result says they are."""
    slack = 20 * np.finfo(res.value.dtype).eps * max(np.abs(C).max(), 1e-30) * a.sum()
    P, f, g = (np.asarray(x, np.float64) for x in (res.plan.todense(), res.f, res.g))
    assert P.min() >= 0
    assert_allclose(
        np.r_[P.sum(1), P.sum(0)], np.r_[a, b], atol=20 * np.finfo(res.value.dtype).eps * a.sum()
    )
    assert (f[:, None] + g <= C.astype(res.value.dtype)).all()
    assert_allclose([res.value, res.lower_bound], [(P * C).sum(), a @ f + b @ g], atol=slack)
    assert float(res.lower_bound) - slack <= oracles.optimum(C, a, b) <= float(res.value) + slack


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("accuracy", [0.1, 1e-3, 1e-4])
@pytest.mark.parametrize("kind", KINDS)
def test_bracket(kind, accuracy, dtype):
    p = problem(kind)
    p = p._replace(a=4 * decay(11) * (np.arange(11) != 2) / (1 - decay(11)[2]), b=4 * p.b)
    res = jaxot.approx_ot(*p.inputs(dtype), accuracy=4 * accuracy)
    assert res.converged
    assert res.value - res.lower_bound <= 4 * accuracy
    assert_certificate(res, p.C, p.a, p.b)


def test_bracket_on_a_grid():
    cost, a, b = grid_problem(np.float32)
    res = jaxot.approx_ot(cost, a, b, accuracy=1e-3)
    assert res.converged
    assert_certificate(res, oracles.grid_cost(GRID, 2.5), a, b)


@pytest.mark.parametrize("accuracy", [0.3, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_paper_schedule_keeps_its_guarantee(kind, accuracy):
    p = problem(kind)._replace(a=np.r_[0, decay(10)])
    res = jaxot.approx_ot(*p.inputs(), accuracy=accuracy, schedule="paper")
    assert res.converged
    assert_allclose(res.reg, accuracy / (2 * np.log(11 * 8)))
    assert res.value <= oracles.optimum(p.C, p.a, p.b) + accuracy
    assert_certificate(res, p.C, p.a, p.b)


@pytest.mark.parametrize("schedule", ["adaptive", "paper"])
@pytest.mark.parametrize("kind", KINDS)
def test_symmetric_driver(kind, schedule):
    p, a = problem(kind, symmetric=True), decay(10)
    res = jaxot.approx_ot_symmetric(p.cost(), a, accuracy=2e-3, schedule=schedule)
    assert res.converged
    assert_certificate(res, p.C, a, a)
    assert_allclose(res.plan.todense(), res.plan.todense().T, atol=1e-15)


@pytest.mark.parametrize("max_iter", [0, 1, 5])
def test_a_run_cut_short_still_brackets(max_iter):
    p = problem()
    with pytest.warns(jaxot.ConvergenceWarning, match="max_iter"):
        res = jaxot.approx_ot(*p.inputs(), accuracy=1e-6, max_iter=max_iter)
    assert res.status == Status.MAX_ITER
    assert res.n_iter == max_iter
    assert_certificate(res, p.C, p.a, p.b)


@pytest.mark.parametrize(("shift", "accuracy"), [(0, 1e-9), (1e5, 1e-3)])
def test_no_certificate_beyond_the_dtype(shift, accuracy):
    p = problem().mapped(lambda x: np.float32(x + shift).astype(float))
    with pytest.warns(jaxot.ConvergenceWarning, match="float64"):
        res = jaxot.approx_ot(*p.inputs(np.float32), accuracy=accuracy)
    assert res.status == Status.PRECISION_LIMIT
    assert res.n_iter < 5000
    assert_certificate(res, p.C, p.a, p.b)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1000), (-1, 0)])
def test_scaled_and_shifted_costs(scale, shift, dtype):
    p = problem()
    res = jaxot.approx_ot(
        *p.mapped(lambda x: scale * x + shift).inputs(dtype), accuracy=0.01 * abs(scale)
    )
    exact = abs(scale) * oracles.optimum(np.sign(scale) * p.C, p.a, p.b) + shift
    assert res.converged
    assert abs(float(res.value) - exact) <= 0.01 * abs(scale)


@pytest.mark.parametrize("forbidden", [np.inf, 1e30])
def test_forbidden_pairs_are_refused(forbidden):
    p = problem()
    p.C[0, 0] = forbidden
    with pytest.raises(ValueError, match="forbids"):
        jaxot.approx_ot(*p.inputs(), accuracy=0.1)


def test_gradient_is_an_approximate_subgradient():
    p, accuracy = problem(), 1e-4
    cost = p.cost()

    @jax.jit
    @jax.grad
    def gradient(inputs):
        a, b, values, background = inputs
        return jaxot.approx_ot(cost.with_values(values, background), a, b, accuracy=accuracy).value

    da, db, dvalues, dbackground = map(np.asarray, gradient((p.a, p.b, cost.values, 1.0)))
    here = oracles.optimum(p.C, p.a, p.b)
    for seed in range(1, 6):  # the optimum is convex in the weights and concave in the cost
        other = problem(seed=seed)
        a, b, C = 0.9 * p.a + 0.1 * other.a, 0.9 * p.b + 0.1 * other.b, 0.9 * p.C + 0.11 * other.C
        assert oracles.optimum(p.C, a, b) >= here + da @ (a - p.a) + db @ (b - p.b) - accuracy
        change = dvalues @ (C - p.C)[p.mask] + dbackground * 0.01
        assert oracles.optimum(C, p.a, p.b) <= here + change + accuracy
    assert_allclose(dvalues.sum() + dbackground, 1)
    assert np.isnan(gradient((p.a, p.b, cost.values.at[0].set(np.inf), 1.0))[0]).all()


def test_derivatives_that_it_lacks_are_not_silent_zeros():
    cost, a, b = grid_problem()

    def solve(t):
        return jaxot.approx_ot(cost, a.at[0].add(t).at[1].add(-t), b, accuracy=0.1)

    a = jax.numpy.asarray(a)
    both = jax.jit(
        lambda t: (
            jax.grad(lambda t: solve(t).f[0])(t),
            jax.grad(jax.grad(lambda t: solve(t).value))(t),
        )
    )
    assert np.isnan(both(0.0)).all()
