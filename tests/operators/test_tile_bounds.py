"""The parts of the tiled kernel, against NumPy: the tree, the bound on a tile, and the draws."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxot
from jaxot._operators import draws
from jaxot._operators.blocks.embedding import Embedding
from jaxot._operators.blocks.kernel import _times_with_draws
from jaxot._operators.tiled.cells import cells_of, tree_order

N, M, CELL = 203, 150, 8
order_of = jax.jit(tree_order, static_argnums=1)


def cells(points):
    return cells_of(order_of(points, CELL), len(points), CELL)


def test_the_tree_lists_each_point_once_in_compact_cells():
    x = np.float32(np.random.default_rng(0).random((N, 2)))
    x[5] = 1e9
    order = np.asarray(order_of(x, CELL))
    assert sorted(order[:N]) == list(range(N)) and (order[N:] == N).all()
    widths = np.ptp(x[order[: N - N % CELL]].reshape(-1, CELL, 2), axis=1).max(1)
    assert np.median(widths) < 2 * (CELL / N) ** 0.5  # the side of a square with that many points


@pytest.mark.parametrize(("p", "period"), [(2, None), (1, None), (3, None), (2, [1, np.inf])])
def test_no_pair_exceeds_its_tiles_bound_and_far_tiles_are_ruled_out(p, period):
    rng = np.random.default_rng(1)
    x, y = np.float32(rng.random((N, 2))), np.float32(rng.random((M, 2)))
    C = 3 * oracles.distances(np.float64(x), np.float64(y), np.array(period or np.inf)) ** p
    g = np.float32(0.2 * np.sin(3 * y[:, 1]))
    f = np.float32((C - g).min(1))
    g[7] = -np.inf
    rows, cols = cells(x), cells(y)
    embedding = Embedding(x, y, 3.0, period and jnp.float32(period), p)
    bound = np.asarray(jax.jit(Embedding.highest)(embedding, (rows, cols), (f, g)))
    slack = np.pad(f[:, None] + np.float64(g) - C, [(0, 1), (0, 1)], constant_values=-np.inf)
    exact = slack[np.asarray(rows)[:, None, :, None], np.asarray(cols)[None, :, None]].max((2, 3))
    assert (bound >= exact).all()
    assert (bound[exact < np.median(exact)] < 0).mean() > 0.8


@pytest.fixture(params=["cpu", "gpu"])
def each_form(request):
    with jaxot.compiling_for(request.param):
        yield


def test_the_heaviest_is_exact_and_a_race_draws_the_rest_about_in_proportion(each_form):
    rows, run, groups = 4000, 6, draws.GROUPS
    weights = np.float32([1, 0, 2, 30, 1, 2, 4, 0, 1, 50, 2, 1])  # of each group, in two chunks
    running = draws.RunningDraws.start((rows, groups), np.float32)
    row_noise, col_noise = (draws.noise(k, jnp.int32(k)) for k in (rows, 2 * run * groups))
    for chunk, noise in enumerate(col_noise.reshape(2, -1)):
        terms = jnp.tile(weights.reshape(2, run)[chunk], (rows, groups, 1))
        found = draws.RunningDraws.of(terms, (row_noise, noise), chunk * run, 2 * run)
        running = running.joined(found, 2 * run)
    total, drawn = running.finished(2 * run, lambda group, place: place)
    assert (np.asarray(total) == groups * weights.sum()).all() and (drawn.heavy_cols == 9).all()
    np.testing.assert_allclose(drawn.heavy_shares, 50 / (groups * weights.sum()), rtol=1e-6)
    shares, rest = np.bincount(np.ravel(drawn.drawn_cols)) / (rows * groups), weights.copy()
    rest[9] = 0
    np.testing.assert_allclose(shares, rest / rest.sum(), atol=0.12)
    assert not shares[rest == 0].any() and shares[rest > 0].all()


def test_equal_terms_are_all_counted(each_form):
    terms, noise = jnp.ones((1, draws.GROUPS, 5), np.float32), draws.noise(80, jnp.int32(0))
    found = draws.RunningDraws.of(terms, (noise[:1], noise), 0, 5)
    assert (found.heavy == 1).all() and (found.others == 4).all()


@pytest.mark.parametrize("is_matrix", [False, True])
def test_a_pass_over_whole_rows_names_each_groups_heaviest_column(is_matrix, each_form):
    rng = np.random.default_rng(2)
    x, y, v = (np.float32(rng.random(shape)) for shape in ((9, 2), (M, 2), M))
    C = np.float32(oracles.distances(x, y) ** 2)
    cost = jaxot.costs.dense(C) if is_matrix else jaxot.costs.points(x, y)
    matrix = cost._checked(C.dtype, (np.ones(9, bool), np.ones(M, bool))).matrix
    product = jax.jit(_times_with_draws)(matrix, jnp.int32(0), v)
    terms, groups = C * v[None], range(draws.GROUPS)
    expected = [k + draws.GROUPS * terms[:, k :: draws.GROUPS].argmax(1) for k in groups]
    np.testing.assert_array_equal(product.draws.heavy_cols.T, expected)
    np.testing.assert_allclose(product.value, terms.sum(1), rtol=1e-5)
