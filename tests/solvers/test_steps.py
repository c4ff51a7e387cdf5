"""`sinkhorn_steps` beside a plain loop in float64. The conformance suite has every kind of cost."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import all_finite, problem, simplex, slow, waits_in

import jaxot
from jaxot import costs
from jaxot._unrolled.iteration import steps_per_kernel

RNG = np.random.default_rng(0)
C = RNG.uniform(-1, 1, (9, 7)).astype(np.float32)
A, B = simplex(RNG, 9), simplex(RNG, 7)
UNIFORM = np.full(9, 1 / 9), np.full(7, 1 / 7)


@jax.jit(static_argnames="steps")
def on_matrix(C, a, b, reg, rho=None, init=None, steps=14):
    sol = jaxot.sinkhorn_steps(
        costs.dense(C), a, b, reg=reg, steps=steps, unbalanced=rho, init=init
    )
    return sol.value, sol.f, sol.g, sol.plan.todense(), sol.error


def assert_matches(found, expected, atol):
    names = "value", "f", "g", "plan", "error"
    for name, x in zip(names, found, strict=True):
        assert_allclose(x, getattr(expected, name), rtol=atol, atol=atol, err_msg=name)


@pytest.mark.parametrize("reg", [10.0, 0.1, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("weights", ["uniform", "tiny", "zeros", "counts"])
def test_float32_follows_the_plain_loop_at_any_reg(weights, reg, default_config):
    a, b = {
        "uniform": UNIFORM,
        "tiny": (np.r_[1, 10 ** RNG.uniform(-36, -8, 8)], np.r_[10 ** RNG.uniform(-36, -8, 6), 1]),
        "zeros": (np.r_[0, 0, 0, simplex(RNG, 6)], np.r_[simplex(RNG, 4), 0, 0, 0]),
        "counts": (3 * A, 3 * B),
    }[weights]
    given = (None, None) if weights == "uniform" else (a, b)
    assert_matches(on_matrix(C, *given, reg), oracles.steps(C, a, b, reg, 14), 2e-5)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_reg_below_all_rounding_gives_the_hard_potentials(kind, default_config):
    p = problem("mixed")
    cost = costs.dense(p.C) if kind == "dense" else p.cost(np.float32)
    sol = jaxot.sinkhorn_steps(cost, reg=1e-30, steps=2)
    g = p.C.min(0)
    assert_allclose(np.r_[sol.f, sol.g], np.r_[(p.C - g).min(1), g], atol=2e-6)
    assert_allclose(np.exp(sol.plan.log_at(*np.indices(p.C.shape))).sum(1), 1 / len(p.C), rtol=1e-5)


def test_a_point_that_a_huge_cost_bans_leaves_the_others_sharp(default_config):
    banned = np.where(np.arange(9)[:, None] == 2, np.float32(1e20), C)
    plan = np.delete(on_matrix(banned, None, None, 0.1, steps=1)[3], 2, 0)
    assert_allclose(plan, np.delete(oracles.steps(banned, *UNIFORM, 0.1, 1).plan, 2, 0), atol=1e-6)


def test_a_sparse_cost_cannot_hold_such_a_point_and_says_so():
    def steps(background):
        cost = jaxot.SparseCost.from_entries(
            [0, 1], [0, 0], [1, 2], shape=(2, 2), background=background
        )
        return jaxot.sinkhorn_steps(cost, reg=1, steps=2)

    expected = oracles.steps([[1, 2e7], [2, 2e7]], [0.5, 0.5], [0.5, 0.5], 1, 2)
    assert_allclose(steps(2e7).plan.todense(), expected.plan, atol=1e-7)
    with pytest.raises(ValueError, match="20 million times reg"):
        steps(3e7)


@pytest.mark.parametrize("least", [2.0**-8, 2.0**-16, 2.0**-47])
def test_shared_frames_hold_the_fastest_drift(least, default_config):
    """Each light row is all that one heavy column can reach, so its scaling grows at every step."""
    a, b = np.array([least, 1 - least]), np.array([1 - least, least])
    far = np.array([[0, 0.0], [1, 0]], np.float32)
    reg = 1 / (30 * -np.log(least))  # so the heavy pair comes within reach near the last step
    sol = jaxot.sinkhorn_steps(costs.dense(far), a, b, reg=reg, steps=36)
    expected = oracles.steps(far, a, b, reg, 36)
    assert steps_per_kernel(least) > 0 and expected.plan[1, 0] > 0.5
    assert_allclose(sol.plan.log_at(*np.indices((2, 2))), expected.log_plan, rtol=1e-3, atol=1e-3)


def test_how_many_steps_share_a_kernel():
    least = [1.0, 2.0**-8, 2.0**-9, 2.0**-48, 2.0**-49, 0.0]
    assert list(map(steps_per_kernel, least)) == [6, 6, 5, 1, 0, 0]


@pytest.mark.parametrize("rho", [(0.7, 0.7), (0.3, np.inf), (np.inf, 2.0)])
def test_unbalanced(rho):
    a, b = 3 * A, np.r_[0, 0.5 * B[1:]]
    found = on_matrix(C.astype(float), a, b, 0.05, rho)
    assert_matches(found, oracles.steps(C, a, b, 0.05, 14, rho), 1e-10)


def test_unbalanced_lets_a_point_without_a_partner_stay():
    forbidding = np.where(np.arange(9)[:, None] == 0, np.inf, C.astype(float))
    value, _, _, plan, _ = on_matrix(forbidding, A, B, 0.05, (0.7, 0.7))
    expected = oracles.steps(C[1:], A[1:], B, 0.05, 14, (0.7, 0.7))
    assert_allclose(plan, np.r_[np.zeros((1, 7)), expected.plan], atol=1e-10)
    assert_allclose(value, expected.value + (0.7 + 0.05) * A[0], atol=1e-10)


@pytest.mark.parametrize("kind", ["dense", slow("sparse")])
def test_steps_go_on_from_init_and_differentiate_through_it(kind):
    p = problem("cheap")
    cost = costs.dense(p.C + 1e3) if kind == "dense" else p.mapped(lambda x: x + 1e3).cost()
    f, change = RNG.normal(size=(2, len(p.a))) / 10 + [[1e3], [0]]

    @jax.jit
    @jax.value_and_grad
    def value(f):
        return jaxot.sinkhorn_steps(cost, reg=0.05, steps=2, init=(f, 0 * p.b)).value

    def by_oracle(step):
        a, b = (np.full(n, 1 / n) for n in p.C.shape)
        return oracles.steps(p.C + 1e3, a, b, 0.05, 2, f=f + step * change).value

    found, gradient = value(f)
    assert_allclose([found, gradient @ change], [by_oracle(0), oracles.slope(by_oracle)], atol=1e-7)


def test_every_mode_of_derivative_is_that_of_the_steps():
    def ours(x):
        sol = jaxot.sinkhorn_steps(costs.dense(x[0] * C + x[1] * C**2), reg=x[2], steps=3)
        return sol.plan.log_at(1, 2)

    def by_oracle(x):
        exact = C.astype(float)
        return oracles.steps(x[0] * exact + x[1] * (C**2), *UNIFORM, x[2], 3).log_plan[1, 2]

    x, change = np.array([1.0, 0.5, 0.1]), np.array([0.3, -0.2, 0.02])
    with jax.numpy_dtype_promotion("standard"):
        found = jax.jit(lambda x: (jax.jacfwd(ours)(x), jax.grad(ours)(x), jax.hessian(ours)(x)))(x)
    slope = oracles.slope(lambda step: by_oracle(x + step * change))
    assert_allclose([found[0] @ change, found[1] @ change], slope, rtol=1e-8)
    curvature = oracles.curvature(lambda step: by_oracle(x + step * change))
    assert_allclose(change @ found[2] @ change, curvature, rtol=1e-5)


def test_a_weightless_row_far_ahead_spoils_no_gradient(default_config):
    a = np.r_[0, 0, 0, simplex(RNG, 6)]
    gradient = jax.grad(lambda C, a: 1e9 * on_matrix(C, a, B, 1e-4, steps=1)[0], (0, 1))(C, a)
    assert all_finite(*gradient) and not gradient[0][:3].any()
    assert_allclose(gradient[0].sum(), 1e9, rtol=1e-4)  # a constant added to the costs


def test_masked_points_take_no_part():
    x, y = RNG.normal(size=(9, 2)), RNG.normal(size=(7, 2))
    keep = np.arange(9) < 5

    @jax.jit
    @jax.value_and_grad
    def value(x):
        return jaxot.sinkhorn_steps(costs.points(x, y, mask=(keep, None)), reg=0.01, steps=9).value

    found, gradient = value(np.where(keep[:, None], x, np.nan))
    expected = oracles.steps(oracles.distances(x[:5], y) ** 2, np.full(5, 0.2), UNIFORM[1], 0.01, 9)
    assert_allclose(found, expected.value, atol=1e-10)
    assert all_finite(gradient) and not gradient[5:].any()


def test_invalid_traced_input_is_nan_and_spoils_no_other_element():
    stranded = np.where(np.arange(7) == 3, np.inf, 0)[None] + np.zeros((9, 1))
    extras = np.stack([0 * C, stranded, np.where(C > 0.9, np.nan, 0), 0 * C])
    regs = np.array([0.1, 0.1, 0.1, -1])

    def total(C):
        found = jax.vmap(lambda extra, reg: on_matrix(C + extra, None, None, reg))(extras, regs)
        return jnp.where(jnp.isnan(found[0]), 0, found[0]).sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(C.astype(float))
    assert all(np.isnan(x[1:]).all() and not np.isnan(x[0]).any() for x in found)
    slope = oracles.slope(
        lambda t: oracles.steps(C + t * np.abs(C, dtype=float), *UNIFORM, 0.1, 14).value
    )
    assert_allclose((gradient * np.abs(C, dtype=float)).sum(), slope, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"steps": 2.5}, TypeError, "steps must be an integer"),
        ({"reg": 0}, ValueError, "reg must be positive"),
        ({"a": 2 * A}, ValueError, "equal totals"),
        ({"init": np.zeros(9)}, TypeError, "pair of potentials"),
        ({"cost": costs.dense([[0, np.inf], [1, np.inf]])}, ValueError, "forbids every partner"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        jaxot.sinkhorn_steps(**{"cost": costs.dense(C), "reg": 0.1, "steps": 2} | options)


def test_a_traced_count_of_steps_is_refused():
    with pytest.raises(TypeError, match=r"steps .* cannot be traced"):
        jax.jit(lambda steps: jaxot.sinkhorn_steps(costs.dense(C), reg=1, steps=steps).value)(3)


def test_a_result_pickles_and_its_plan_has_every_reader():
    x, y = RNG.normal(size=(9, 2)) + 5, RNG.normal(size=(7, 2))
    sol = pickle.loads(pickle.dumps(jaxot.sinkhorn_steps(costs.points(x, y), reg=0.2, steps=2)))
    P = oracles.steps(oracles.distances(x, y) ** 2, *UNIFORM, 0.2, 2).plan
    assert "error=" in repr(sol)
    assert_allclose(sol.plan.T.todense(), P.T, atol=1e-12)
    assert_allclose(sol.plan.extend(costs.points(x[:3], y)).project(y), 9 * P[:3] @ y, atol=1e-9)
    assert_allclose(sol.plan.top_k(1)[0][:, 0], P.max(1), atol=1e-12)
    assert_allclose(jaxot.round_plan(sol.plan).marginals()[1], UNIFORM[1], atol=1e-12)


def test_a_gradient_keeps_only_vectors_for_each_step(default_config):
    def temporary_bytes(steps):
        gradient = jax.grad(lambda C: on_matrix(C, None, None, 0.1, steps=steps)[0])
        lowered = jax.jit(gradient).lower(jax.ShapeDtypeStruct((256, 256), np.float32))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    per_step = (temporary_bytes(612) - temporary_bytes(12)) / 600
    assert 0 < per_step < 4 * 256 * 10


def test_the_search_for_waits_finds_those_of_a_solver():
    solve = jax.jit(functools.partial(jaxot.sinkhorn, reg=0.1))
    assert waits_in(solve.lower(costs.dense(C)).as_text())
