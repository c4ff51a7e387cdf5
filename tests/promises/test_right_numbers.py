"""No number is silently wrong. Inputs are float64 NumPy, and JAX is in float32."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import slow

import jaxot
from jaxot import costs

pytestmark = pytest.mark.usefixtures("default_config")

eager_and_jit = pytest.mark.parametrize("run", [lambda f: f, slow(jax.jit)], ids=["eager", "jit"])


def loss(x, y):
    """The README's."""
    cost = costs.points(x, y)
    return jaxot.sinkhorn_divergence(cost, reg=0.05 * cost.mean()).value


CLOUD = np.random.default_rng(0).normal(size=(1000, 3))
loss_and_gradient = jax.jit(jax.value_and_grad(loss, 1))


def errors_of_a_shift(unit, shift):
    """Between a cloud and itself moved by t, the loss is |t| ** 2 and its gradient 2 t / n."""
    value, gradient = loss_and_gradient(unit * CLOUD, unit * (CLOUD + shift))
    ratios = np.float64(gradient) / (2 * unit * shift / len(CLOUD))
    return abs(float(value) / (3 * (unit * shift) ** 2) - 1), np.sqrt(np.mean((ratios - 1) ** 2))


@pytest.mark.parametrize("unit", [1.0, 1e-17, 1e-10, 1e-9, 1e10, 1e13])
def test_the_loss_is_the_same_in_any_units(unit):
    value_error, gradient_error = errors_of_a_shift(unit, 1.0)
    assert value_error < 1e-3
    assert gradient_error < 0.01


@pytest.mark.parametrize(("shift", "allowed"), [(0.01, 0.02), (0.001, 0.1)])
def test_the_gradient_is_right_at_the_end_of_training(shift, allowed):
    assert errors_of_a_shift(1.0, shift)[1] < allowed


@pytest.mark.parametrize("place", [0.0, 3.7])
def test_the_loss_is_zero_where_all_points_are_equal(place):
    value, gradient = loss_and_gradient(*np.full((2, *CLOUD.shape), place))
    assert value == 0
    assert_array_equal(gradient, 0)


@pytest.mark.slow
def test_the_eager_loss_is_zero_where_all_points_are_equal():
    value, gradient = jax.value_and_grad(loss)(*np.zeros((2, 5, 3)))
    assert value == 0
    assert_array_equal(gradient, 0)


def test_a_reg_of_zero_is_accepted_only_on_a_constant_cost():
    cost = costs.points([2.0, 2.0], [2.0, 2.0, 2.0])
    sol = jaxot.sinkhorn(cost, reg=0.05 * float(cost.mean()))
    assert sol.converged
    assert_allclose([sol.value, sol.transport_cost], 0, atol=1e-12)
    assert_allclose(sol.plan.todense(), 1 / 6, rtol=1e-6)
    for zero in (0.0, jnp.zeros(())):
        with pytest.raises(ValueError, match="reg must be positive"):
            jaxot.sinkhorn(costs.points([0.0, 1.0], [2.0, 2.0, 2.0]), reg=zero)


@eager_and_jit
@pytest.mark.parametrize("relaxed", [{"mass": 0.5}, {"unbalanced": 1.0}], ids=["mass", "rho"])
@pytest.mark.slow
def test_a_row_whose_mass_underflows_keeps_its_match(run, relaxed):
    def read(x, y):
        plan = jaxot.sinkhorn(costs.points(x, y), reg=0.1, **relaxed).plan
        return plan.project(y), plan.top_k(3)[1]

    projected, cols = run(read)(np.array([0.0, 1, 50]), np.array([3.0, 0, 1]))
    assert_allclose(projected[2], 3, rtol=1e-6)
    assert_array_equal(cols[2], [0, 2, 1])


@eager_and_jit
def test_a_far_new_point_is_mapped_to_the_nearest_column(run):
    def read(y, new):
        plan = jaxot.sinkhorn(costs.points(y, y), reg=0.1).plan.extend(costs.points(new, y))
        return plan.project(y), plan.top_k(1)[1]

    projected, cols = run(read)(np.array([0.0, 1, 3]), np.array([1e4, -1e4]))
    assert_allclose(projected, [3, 0], atol=1e-5)
    assert_array_equal(cols, [[2], [0]])


@eager_and_jit
@pytest.mark.slow
def test_map_coordinates_are_projected_to_within_their_own_rounding(run):
    x, y = 5e6 + 100 * np.random.default_rng(0).random((2, 200, 2))
    weights = np.full(200, 1 / 200)
    found = run(lambda: jaxot.sinkhorn(costs.points(x, y), reg=200.0, tol=1e-5).plan.project(y))()
    plan = oracles.sinkhorn(oracles.distances(x, y) ** 2, weights, weights, 200.0).plan
    expected = 5e6 + plan @ (y - 5e6) / plan.sum(1, keepdims=True)
    assert np.abs(np.float64(found) - expected).max() <= np.spacing(np.float32(5e6))


KEEP = np.array([True, True, False])
RADII = pytest.mark.parametrize("radius", [None, 2.0], ids=["full", "truncated"])


def masked(y, keep, radius):
    room = {} if radius is None else {"radius": radius, "max_neighbors": 3}
    return costs.points(np.array([0.0, 1]), y, mask=(None, keep), **room)


@eager_and_jit
@pytest.mark.parametrize("radius", [None, slow(2.0)], ids=["full", "truncated"])
def test_a_masked_point_has_no_weight(run, radius):
    @run
    def solve(y, keep, b):
        sol = jaxot.sinkhorn(masked(y, keep, radius), b=b, reg=0.1, tol=1e-5)
        return sol.value, sol.plan.marginals()[1]

    for b, kept in [(None, [0.5, 0.5]), (np.array([0.4, 0.6, 0.3]), [0.4, 0.6])]:
        expected = oracles.sinkhorn(1 - np.eye(2), [0.5, 0.5], kept, 0.1).value
        for filler in (100.0, np.nan):
            value, received = solve(np.array([0, 1, filler]), KEEP, b)
            assert_allclose(value, expected, rtol=1e-4)
            assert_allclose(received[:2], kept, atol=1e-4)
            assert received[2] == 0


def test_a_masked_point_has_no_weight_in_a_bracket():
    res = jaxot.approx_ot(masked([0.5, 1.5, 100], KEEP, None), relative_accuracy=1e-3)
    assert 0.249 < res.lower_bound <= 0.25 <= res.value < 0.251


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])
@RADII
def test_a_masked_point_is_left_out_of_the_mean(run, radius):
    mean = run(lambda y, keep: masked(y, keep, radius).mean())
    for filler in (100.0, np.nan, np.inf):
        assert_allclose(mean(np.array([0, 1, filler]), KEEP), 0.5, rtol=1e-6)


def test_a_masked_point_is_left_out_of_the_mean_of_any_distance():
    x, y = np.array([[1.0, 0], [0, 1]]), np.array([[1.0, 0], [-1, 0], [7, 7]])
    mean = costs.points(x, y, p=1, period=5.0, mask=(None, KEEP)).mean()
    assert_allclose(mean, oracles.distances(x, y[:2], 5.0).mean(), rtol=1e-6)
    assert_allclose(costs.cosine(x, y, mask=(None, KEEP)).mean(), 1, rtol=1e-6)


# A batch whose second element is invalid. The conformance suite has every member of `sinkhorn`.
BATCH = np.array([[0.2] * 5, [-1, 1, 1, 0, 0]])
LINE, RAMP = oracles.grid_cost((5,), 2), np.arange(1, 6) / 15


def masked_slope(solve, read, at):
    """The derivative in one shared number, of the sum of what `read` gives where converged."""

    def element(shared, a):
        result = solve(shared, a)
        return sum(jnp.where(result.converged, x, 0).sum() for x in read(result))

    return jax.jit(jax.grad(lambda shared: jax.vmap(element, (None, 0))(shared, BATCH).sum()))(at)


@pytest.mark.slow
def test_an_invalid_element_leaves_no_trace_in_a_plans_cost():
    def solve(reg, a):
        return jaxot.sinkhorn(costs.grid((5,), radius=2), a, reg=reg, tol=1e-5)

    found = masked_slope(solve, lambda sol: [sol.plan.transport_cost], 0.4)
    uniform = BATCH[0]
    slope = oracles.slope(
        lambda t: oracles.sinkhorn(LINE, uniform, uniform, 0.4 + t).transport_cost
    )
    assert_allclose(found, slope, rtol=1e-3)


@pytest.mark.slow
def test_an_invalid_element_leaves_no_trace_in_a_divergence():
    def solve(reg, a):
        return jaxot.sinkhorn_divergence(costs.grid((5,), radius=2), a, RAMP, reg=reg, tol=1e-5)

    def expected(step):
        pairs = [(BATCH[0], RAMP), (BATCH[0], BATCH[0]), (RAMP, RAMP)]
        cross, *own = (oracles.sinkhorn(LINE, *pair, 0.4 + step) for pair in pairs)
        shift = RAMP @ cross.g
        value = cross.value - (own[0].value + own[1].value) / 2
        return value + cross.f[0] + shift + cross.g[1] - shift

    found = masked_slope(solve, lambda div: [div.value, div.f[0], div.g[1]], 0.4)
    assert_allclose(found, oracles.slope(expected), rtol=2e-3)


@pytest.mark.slow
def test_an_invalid_element_leaves_no_trace_in_a_bracket():
    def solve(scale, a):
        return jaxot.approx_ot(costs.dense(scale * LINE), a, RAMP, accuracy=1e-3)

    found = masked_slope(solve, lambda res: [res.value, res.lower_bound], 1.0)
    assert_allclose(found, 2 * oracles.optimum(LINE, BATCH[0], RAMP), atol=3e-3)


@pytest.mark.slow
def test_an_invalid_element_leaves_no_trace_in_a_barycenter():
    def solve(reg, a):
        cost, histograms = costs.grid((5,), radius=2), jnp.stack([a, RAMP])
        return jaxot.barycenter(cost, histograms, reg=reg, debiased=False, tol=1e-5)

    def expected(step):
        return oracles.barycenter(LINE, np.stack([BATCH[0], RAMP]), [0.5, 0.5], 1 + step)[0]

    found = masked_slope(solve, lambda bar: [bar.histogram[0]], 1.0)
    assert_allclose(found, oracles.slope(expected), rtol=5e-3)


def test_weights_with_their_labels_in_another_order_get_a_warning():
    places = pd.DataFrame({"km": [0.0, 1, 3]}, index=["Oslo", "Paris", "Rome"])
    weights, cost = pd.Series([0.2, 0.3, 0.5], index=places.index), costs.points(places, places)
    with pytest.warns(UserWarning, match=r"(?s)Oslo.*Rome|Rome.*Oslo"):
        jaxot.sinkhorn(cost, weights, weights[::-1], reg=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jaxot.sinkhorn(cost, weights, weights, reg=1.0).converged


@pytest.mark.slow
def test_a_result_pickled_with_x64_is_refused_without_it():
    with jax.enable_x64(True):
        sol = jaxot.sinkhorn(costs.points([0.0, 1, 3], [0.5, 2]), reg=0.01)
        pickles = pickle.dumps(sol), pickle.dumps(sol.plan)
    for data in pickles:
        with pytest.raises(Exception, match="x64"):
            pickle.loads(data)


@pytest.mark.parametrize("solver", ["sinkhorn", "steps", "on tiles"])
def test_far_points_without_weight_on_both_sides_cost_nothing(solver, default_config, request):
    if solver == "on tiles":
        request.getfixturevalue("small_tiles")
    x, y = np.r_[np.arange(10) / 3, 2000, 2001], np.r_[np.arange(10) / 2, 3000, 3001]
    weights, C = np.r_[np.full(10, 0.1), 0, 0], (x[:10, None] - y[:10]) ** 2

    def transport_cost(x):
        cost = jaxot.costs.points(x, y)
        if solver == "steps":
            return jaxot.sinkhorn_steps(cost, weights, weights, reg=1, steps=60).transport_cost
        return jaxot.sinkhorn(cost, weights, weights, reg=1, tol=1e-5).transport_cost

    expected = oracles.sinkhorn(C, weights[:10], weights[:10], 1).transport_cost
    assert jax.jit(transport_cost)(x) == pytest.approx(expected, rel=1e-4)
