"""Multiples and sums of costs. The conformance suite has their numbers on every kind."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import largest_array, problem, simplex, slow
from sizes import SMALL_LATTICE

import jaxot
from jaxot import costs
from jaxot._platforms.choice import on_platform, platform

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(11, 2)), RNG.normal(size=(8, 2))
SQUARES = oracles.distances(X, Y) ** 2


def matrix_of(cost):
    return jax.eval_shape(lambda cost: cost._checked(np.dtype(float), cost._usable).matrix, cost)


def test_a_multiple_has_the_same_kind_of_matrix():
    with on_platform(SMALL_LATTICE(platform())):
        kinds = [costs.points(X, Y), costs.grid((30, 30)), costs.grid((5, 5), radius=2)]
        found = [type(matrix_of(np.float32(3) * cost / 7)).__name__ for cost in kinds]
    assert found == ["LatticeMatrix", "SeparableMatrix", "SparseMatrix"]


def test_scaled_structures_keep_gromov_wasserstein_linear_and_one_cloud_stays_one():
    def value(*structures):
        return jaxot.gromov_wasserstein(*(x / x.mean() for x in structures), reg=0.05).value

    x = RNG.normal(size=(20_000, 3))
    structures = costs.points(x), costs.cosine(x)
    assert largest_array(jax.jit(value).lower(*structures).as_text()) < len(x) ** 2 / 50
    seen = []
    jax.eval_shape(
        lambda *given: seen.extend((2 * x)._has_one_cloud() for x in given),
        *structures,
        costs.points(x, x),
    )
    assert seen == [True, True, False]


@pytest.mark.parametrize("radius", [None, 1.5])
def test_one_cloud_is_the_cloud_against_itself(radius):
    keep, options = np.arange(11) < 8, {"radius": radius, "max_neighbors": radius and 11}

    @jax.jit
    @jax.value_and_grad
    def mean(x):
        return (costs.points(x, mask=keep, **options) @ np.where(keep, 1.0, 0))[:8].sum()

    def by_oracle(step):
        x = (X + step * X**2)[:8]
        return (np.minimum(oracles.distances(x, x), radius or np.inf) ** 2).sum()

    value, gradient = mean(np.where(keep[:, None], X, np.nan))
    assert_allclose([value, np.vdot(gradient, X**2)], [by_oracle(0), oracles.slope(by_oracle)])


def test_one_cloud_may_have_two_masks():
    keep = np.arange(11) < 4
    res = jaxot.sinkhorn(costs.points(X, mask=(keep, ~keep)), reg=0.5, tol=1e-10)
    expected = oracles.sinkhorn(oracles.distances(X[:4], X[4:]) ** 2, [1 / 4] * 4, [1 / 7] * 7, 0.5)
    assert_allclose(res.value, expected.value, atol=1e-9)


def test_the_divergence_of_a_scaled_sum_finds_its_self_costs():
    cost = (costs.points(X, Y) + costs.points(Y, X, p=1).T) / 3

    def value(x, y):
        C = (oracles.distances(x, y) ** 2 + oracles.distances(x, y)) / 3
        return oracles.sinkhorn(C, *(np.full(k, 1 / k) for k in C.shape), 0.2).value

    expected = value(X, Y) - (value(X, X) + value(Y, Y)) / 2
    assert_allclose(jaxot.sinkhorn_divergence(cost, reg=0.2, tol=1e-10).value, expected, atol=1e-9)


@pytest.mark.parametrize("is_traced", [False, True])
def test_two_sparse_costs_add_up_to_one_that_stores_the_pairs_of_both(is_traced):
    keep, p = np.arange(11) != 2, problem("mixed")
    C = np.where(p.C > 1.8, np.inf, p.C)

    def add(x):
        near = costs.points(
            x, Y, radius=1, max_neighbors=8 if is_traced else None, mask=(keep, None)
        )
        return p._replace(C=C).cost() + near

    cost, expected = (jax.jit(add) if is_traced else add)(X), (C + np.minimum(SQUARES, 1))[keep]
    assert isinstance(cost, jaxot.SparseCost) and cost.background == 2
    assert (cost.rows < 11).sum() == (p.mask | (SQUARES < 1))[keep].sum()
    assert_allclose(cost.todense()[keep], expected)
    assert cost.mean() == cost.max() == cost.std() == np.inf


def test_two_stencils_add_up_to_a_stencil():
    shape, wraps = (4, 6), (True, False)
    terms = [costs.grid(shape, radius=r, p=p, periodic=wraps) for r, p in ((1.5, 2), (2.5, 1))]
    expected = sum(oracles.grid_cost(shape, r, p, periodic=wraps) for r, p in ((1.5, 2), (2.5, 1)))
    cost = sum(terms)
    assert isinstance(cost, jaxot.GridCost)
    assert_allclose(cost.todense(), expected)
    assert_allclose(
        [cost.mean(), cost.max(), cost.std()], [expected.mean(), expected.max(), expected.std()]
    )


def test_a_sum_takes_the_masks_and_the_grid_of_either_term():
    keep = np.arange(11) < 7
    padded = np.where(keep[:, None], SQUARES, np.nan)
    statistics = jax.jit(
        lambda C: _statistics(costs.dense(C) + costs.points(X, Y, mask=(keep, None)))
    )
    assert_allclose(statistics(padded), _statistics(2 * SQUARES[:7]))
    on_grid = costs.points(RNG.normal(size=(6, 2))) + costs.grid((2, 3), radius=1)
    assert jaxot.sinkhorn_steps(on_grid, np.full((2, 3), 1 / 6), reg=1, steps=1).f.shape == (6,)


def _statistics(x):
    return jnp.stack([x.mean(), x.max(), x.std()])


@pytest.mark.parametrize("unit", [1e-17, 1e13])
def test_statistics_and_a_cost_over_its_mean_are_the_same_in_any_units(unit, default_config):
    @jax.jit
    def program(x, y):
        cost = costs.points(x, y)
        return _statistics(cost), jaxot.sinkhorn_steps(cost / cost.mean(), reg=0.1, steps=2).value

    statistics, value = program(unit * X, unit * Y)
    assert_allclose(np.asarray(statistics, float) / unit**2, _statistics(SQUARES), rtol=1e-4)
    expected = oracles.steps(SQUARES / SQUARES.mean(), [1 / 11] * 11, [1 / 8] * 8, 0.1, 2)
    assert_allclose(value, expected.value, rtol=1e-5)


def test_a_constant_cost_has_no_deviation_and_a_finite_gradient():
    value, gradient = jax.value_and_grad(lambda C: costs.dense(C).std())(np.full((2, 2), 3.0))
    assert value == 0 and not gradient.any()


def cancelling_sum():
    """Each term is 1,000 times the sum, and has digits that float32 lacks."""
    p = problem("mixed")
    large = p.mapped(lambda x: 1e3 * np.pi * x)
    return large.cost() + large.mapped(lambda x: (1e-3 - 1) * x).cost(), np.pi * p.C


SCALED_AND_SUMMED = {
    "coarse to fine": lambda: (costs.points(X + 1e6, Y + 1e6) / 3.3, SQUARES / 3.3),
    "cancelling": cancelling_sum,
    "mixed": lambda: (0.7 * costs.points(X, Y) + problem().cost(), 0.7 * SQUARES + problem().C),
    "separable": lambda: (costs.grid((20, 21)) / 333, oracles.grid_cost((20, 21), np.inf) / 333),
}


@pytest.mark.parametrize("name", ["coarse to fine", *map(slow, list(SCALED_AND_SUMMED)[1:])])
def test_brackets_hold(name, default_config):
    cost, C = SCALED_AND_SUMMED[name]()
    a, b = (simplex(RNG, n) for n in C.shape)
    solve = jaxot.approx_ot if name == "coarse to fine" else jax.jit(jaxot.approx_ot)
    accuracy = 1e-6 if name == "coarse to fine" else 1e-2
    res = solve(cost, a, b, accuracy=accuracy)
    assert res.converged and res.value - res.lower_bound <= accuracy
    assert res.lower_bound <= ot.emd2(a, b, C) <= res.value


def test_float64_pickles_open_in_float32_with_their_digits():
    x = X + 1e9
    stored = pickle.dumps(costs.points(x) / 3 + costs.points(x, p=1))
    with jax.enable_x64(False):
        found = pickle.loads(stored).todense()
    assert found.dtype == np.float32
    assert_allclose(found, oracles.distances(x, x) ** 2 / 3 + oracles.distances(x, x), atol=1e-5)


def test_a_function_in_a_sum_is_not_pickled():
    with pytest.raises(TypeError, match="holds a function"):
        pickle.dumps(costs.points(X, Y) + 2 * costs.pairwise(jnp.dot, X, Y))


@pytest.mark.parametrize("cost", [costs.points(X, Y), problem().cost()], ids=["full", "sparse"])
def test_bad_input_is_named(cost):
    for factor in (0, -1.0, np.inf, np.nan):
        with pytest.raises(ValueError, match="factor of a cost must be positive"):
            factor * cost
        assert np.isnan(jax.jit(lambda s: (cost / s).mean())(float(factor)))
    with pytest.raises(ValueError, match="divisor of a cost must be a scalar"):
        cost / np.ones(8)
    with pytest.raises(ValueError, match="must be a scalar"):
        jnp.ones(8) * cost
    with pytest.raises(TypeError, match="not by another cost"):
        cost * cost
    with pytest.raises(ValueError, match=r"shapes \(11, 8\) and \(8, 11\)"):
        cost + cost.T
    with pytest.raises(TypeError, match="added to a cost must be a jaxot cost"):
        SQUARES + cost


def test_a_factor_may_not_turn_a_stored_cost_into_a_ban():
    assert (problem().cost() * 1e29).max() < np.inf
    with pytest.raises(ValueError, match="out of range"):
        problem().cost() * 1e30


def test_a_nan_in_a_scaled_matrix_is_no_ban():
    mean = jax.jit(lambda C: (2 * costs.dense(C) + costs.points(X, Y)).max())
    assert np.isnan(mean(np.where(SQUARES > 5, np.nan, SQUARES)))


def test_terms_with_reordered_labels_warn():
    table = pd.DataFrame(SQUARES, index=list("abcdefghijk"))
    with pytest.warns(UserWarning, match="different orders"):
        costs.dense(table) + costs.dense(table[::-1])


def test_a_symmetric_sum_between_two_clouds_is_not_its_own_self_cost():
    x = np.linspace(0, 1, 5) ** 2
    for near in (costs.points(x, 1 - x, radius=5), costs.grid(5, radius=2)):
        with pytest.raises(ValueError, match="two different clouds"):
            jaxot.sinkhorn_divergence(costs.points(x, 1 - x) + near, reg=0.1)


def test_forbidden_pairs_in_padding_do_not_count():
    padded = costs.points([0.0, 1, 2], [0.0, 1], mask=(np.arange(3) < 2, None))
    bans = jaxot.SparseCost.from_dense([[0, 1], [1, 0], [np.inf] * 2], background=np.inf)
    assert_allclose(_statistics(padded + bans), [1, 2, 1])
    assert (1e-28 * costs.dense([[1e30, 1]])).mean() == np.inf


def test_a_sparse_term_may_store_nothing():
    cost = costs.points(X, Y + 100, radius=1) + costs.points(X, Y)
    assert_allclose(cost.todense(), SQUARES + 1)


def test_stretching_does_not_make_different_points_equal():
    res = jaxot.approx_ot(2 * costs.points([1, 1e-20], [1, 0.0], p=1), accuracy=1e-3)
    assert res.lower_bound <= 1e-20 <= res.value


def test_extend_sees_through_a_factor_that_the_columns_differ():
    plan = jaxot.sinkhorn_steps(costs.points(X, Y) / 2, reg=1, steps=1).plan
    with pytest.raises(ValueError, match="other points"):
        plan.extend(costs.points(X, Y[::-1]))
