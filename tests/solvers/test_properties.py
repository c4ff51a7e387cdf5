"""What always holds, on random problems. `--hypothesis-profile campaign` runs 20,000 of them."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import CLOSE, DTYPES, MASK, SYMMETRIC_MASK, TOL, Problem

import jaxot

pytestmark = pytest.mark.filterwarnings("ignore::jaxot.ConvergenceWarning")
dtypes, sharpness = st.sampled_from(DTYPES), st.floats(-3, 1)


@st.composite
def problems(draw, mask=MASK):
    """Shapes are fixed so that nothing recompiles; zero weights and entries vary them in effect."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    low, high = draw(st.sampled_from([(-1, 0), (0, 1), (-1, 1)]))
    values = rng.uniform(low, high, mask.shape) * (
        rng.random(mask.shape) < draw(st.sampled_from([1, 0.5, 0]))
    )
    if draw(st.booleans()):
        values = np.round(2 * values) / 2  # ties
    if mask is SYMMETRIC_MASK:
        values = np.triu(values) + np.triu(values, 1).T

    def weights(size):
        x = rng.random(size) ** draw(st.sampled_from([0, 1, 5, 30])) * (
            rng.random(size) < draw(st.sampled_from([1, 0.5]))
        )
        x[rng.integers(size)] = 1
        return x / x.sum()

    background = draw(st.sampled_from([0.0, 1.0, -3.0]))
    return Problem(background + mask * values, background, *map(weights, mask.shape))


@st.composite
def penalised_problems(draw):
    """A huge cost stands in for inf, on the background and on some entries. No plan needs them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    huge = st.sampled_from([1e3, 1e4, 1e6, 1e9, 1e20])
    background = draw(st.just(1.0) | huge)
    values = np.where(rng.random(MASK.shape) < 0.2, draw(huge), rng.random(MASK.shape))
    values[[0, 3], 0] = 0.5
    C = np.where(MASK, values, background)
    plan = (C < 2) * rng.random(MASK.shape) ** draw(st.sampled_from([1, 4, 20]))
    return Problem(C, background, plan.sum(1) / plan.sum(), plan.sum(0) / plan.sum())


def assert_close_to_oracle(sol, expected, dtype):
    """A degenerate problem may run out of iterations. Its error then says how far off it is."""
    assert sol.error < 1e-3
    assert sol.converged == (sol.error <= dtype(TOL[dtype]))
    close = (CLOSE[dtype] + 10 * float(sol.error)) * max(1, expected.plan.sum())
    assert_allclose(
        [sol.value, sol.transport_cost], [expected.value, expected.transport_cost], atol=close
    )


@given(problems(), sharpness, dtypes)
def test_agreement_with_the_dense_oracle(p, exponent, dtype):
    sol = jaxot.sinkhorn(*p.inputs(dtype), reg=10**exponent, tol=TOL[dtype])
    assert_close_to_oracle(sol, oracles.sinkhorn(p.C, p.a, p.b, 10**exponent, tol=1e-10), dtype)


@given(problems(), sharpness, st.floats(-0.3, 1), dtypes)
def test_unbalanced_agreement(p, exponent, penalty, dtype):
    p = p._replace(b=1.7 * p.b)
    sol = jaxot.sinkhorn(*p.inputs(dtype), reg=10**exponent, unbalanced=10**penalty, tol=TOL[dtype])
    assert_close_to_oracle(
        sol, oracles.sinkhorn(p.C, p.a, p.b, 10**exponent, 10**penalty, tol=1e-10), dtype
    )


@given(problems(SYMMETRIC_MASK), sharpness, dtypes)
def test_symmetric_agreement(p, exponent, dtype):
    sol = jaxot.sinkhorn_symmetric(*p.inputs(dtype)[:2], reg=10**exponent, tol=TOL[dtype])
    assert_close_to_oracle(sol, oracles.sinkhorn(p.C, p.a, p.a, 10**exponent, tol=1e-10), dtype)


@given(penalised_problems(), st.floats(-2, 0.5), dtypes)
def test_a_huge_cost_acts_as_inf_or_the_status_objects(p, exponent, dtype):
    sol = jaxot.sinkhorn(*p.inputs(dtype), reg=10**exponent)
    assert sol.converged or p.background > 1e4
    if sol.converged:
        expected = oracles.sinkhorn(
            np.where(p.C < 2, p.C, np.inf), p.a, p.b, 10**exponent, tol=1e-7
        )
        assert_allclose(sol.value, expected.value, atol=0.02)


@given(penalised_problems(), st.sampled_from([0, 30, 3000]), dtypes)
def test_the_bracket_holds_beside_a_huge_cost(p, max_iter, dtype):
    res = jaxot.approx_ot(*p.inputs(dtype), accuracy=0.01, max_iter=max_iter)
    exact = oracles.optimum(np.minimum(p.C, 1e3), p.a, p.b)
    assert float(res.lower_bound) - 1e-5 <= exact <= float(res.value) + 1e-5


@given(problems(), sharpness, st.integers(0, 20), dtypes)
def test_rounding_is_feasible(p, exponent, max_iter, dtype):
    cost, a, b = p.inputs(dtype)
    P = np.asarray(
        jaxot.round_plan(
            jaxot.sinkhorn(cost, a, b, reg=10**exponent, max_iter=max_iter).plan, a, b
        ).todense()
    )
    assert P.min() >= 0
    assert_allclose(np.r_[P.sum(1), P.sum(0)], np.r_[a, b], atol=30 * np.finfo(dtype).eps)


@given(problems(), st.floats(-3.5, -1), st.sampled_from([0, 3, 30, 100_000]), dtypes)
def test_the_bracket_holds(p, exponent, max_iter, dtype):
    res = jaxot.approx_ot(*p.inputs(dtype), accuracy=10**exponent, max_iter=max_iter)
    slack = 1e-8 + 30 * np.finfo(dtype).eps
    lower, upper = float(res.lower_bound), float(res.value)
    assert lower - slack <= oracles.optimum(p.C, p.a, p.b) <= upper + slack
    assert res.converged or max_iter < 100
    assert not res.converged or upper - lower <= 10**exponent + slack


@given(
    problems(SYMMETRIC_MASK),
    sharpness,
    st.floats(-100, 100),
    st.permutations(range(10)),
    st.permutations(range(10)),
)
def test_invariance_under_permutation_transposition_and_shifts(
    p, exponent, shift, row_order, col_order
):
    p.C[np.triu(p.mask)] -= 0.3  # no longer symmetric

    def value(cost, a, b):
        return jaxot.sinkhorn(cost, a, b, reg=10**exponent, tol=1e-6).value

    rows, cols = np.nonzero(p.mask)
    moved = np.argsort(row_order)[rows], np.argsort(col_order)[cols], p.C[p.mask]
    permuted = jaxot.SparseCost.from_entries(*moved, shape=(10, 10), background=p.background)
    others = [
        value(permuted, p.a[list(row_order)], p.b[list(col_order)]),
        value(p.cost().T, p.b, p.a),
        value(p.mapped(lambda x: x + shift).cost(), p.a, p.b) - shift,
    ]
    assert_allclose(others, value(*p.inputs()), atol=1e-5)


@given(problems(), st.floats(-2, 1), st.floats(-25, 25), st.floats(-25, 25), dtypes)
def test_huge_and_tiny_totals_normalise_to_one_answer(p, exponent, order_a, order_b, dtype):
    counts = p._replace(a=10**order_a * p.a, b=10**order_b * p.b)
    sol = jaxot.sinkhorn(*counts.inputs(dtype), reg=10**exponent, tol=TOL[dtype], normalize=True)
    assert_close_to_oracle(sol, oracles.sinkhorn(p.C, p.a, p.b, 10**exponent, tol=1e-10), dtype)


@given(problems(), st.floats(0, 12), dtypes)
def test_a_huge_total_keeps_the_rest_of_the_value_or_the_status_objects(p, order, dtype):
    total = 10**order
    cost, a, b = p._replace(a=total * p.a, b=total * p.b).inputs(dtype)
    sol, total = jaxot.sinkhorn(cost, a, b, reg=0.5, tol=TOL[dtype]), a.sum(dtype=float)
    assert sol.converged or order > 3
    if sol.converged:
        rest = float(sol.value) / total - 0.5 * (total - 1 - np.log(total))
        assert_allclose(rest, oracles.sinkhorn(p.C, p.a, p.b, 0.5).value, atol=0.02)
