import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from problems import largest_array

import jaxot
from jaxot import Status, costs

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("shape", "radius", "p", "spacing"),
    [
        ((7,), 3, 1, 1.0),
        ((4, 5), 2, 2, 1.0),
        ((3, 4, 2), 2.2, 1.5, (1, 0.5, 2)),
        ((3, 1), 9, 2, 1.0),
        ((4, 4), 0.3, 1, 0.1),
    ],
)
def test_grid(shape, radius, p, spacing):
    cost, C = (
        costs.grid(shape, radius=radius, p=p, spacing=spacing),
        oracles.grid_cost(shape, radius, p, np.array(spacing)),
    )
    assert_allclose(cost.todense(), C)
    assert_allclose(cost.values, C[cost.rows, cost.cols])
    assert_allclose(cost.with_values(2 * cost.values, 2 * cost.background).todense(), 2 * C)


def test_a_grid_stores_only_its_stencil():
    cost = costs.grid((2048, 2048), radius=4)
    assert cost.nse > 44 * 2048**2
    assert sum(leaf.size for leaf in jax.tree.leaves(cost)) < 500


def factor():
    return RNG.normal(size=(12, 7)) * (RNG.random((12, 7)) < 0.25)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csc_array, BCOO.fromdense, np.ndarray.tolist]
)
def test_gram(form, default_config):
    A = factor()
    assert_allclose(costs.gram(form(A)).todense(), A @ A.T, atol=1e-6)


def test_gram_does_not_overflow_small_integers():
    assert_allclose(
        costs.gram(scipy.sparse.csr_array(np.uint8([[200], [100]]))).todense(),
        [[4e4, 2e4], [2e4, 1e4]],
    )


def test_gram_is_differentiable_under_jit():
    A, W = factor(), RNG.normal(size=(12, 12))
    indices = jnp.asarray(np.argwhere(A))

    def weighted(matrix):
        return (W * costs.gram(matrix).todense()).sum()

    value, gradient = jax.jit(
        jax.value_and_grad(lambda data: weighted(BCOO((data, indices), shape=A.shape)))
    )(A[A != 0])
    assert_allclose(value, (W * (A @ A.T)).sum())
    assert_allclose(gradient, ((W + W.T) @ A)[A != 0])
    assert_allclose(jax.jit(jax.grad(weighted))(A), (W + W.T) @ A)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("n", [30, 800])
def test_graph_with_zero_length_parallel_and_missing_links(n, directed):
    tails, heads = RNG.integers(n - 3, size=(2, 2 * n))
    tails[1], heads[1] = tails[0], heads[0]
    lengths = RNG.integers(4, size=2 * n) * 0.7
    D = np.where(np.eye(n), 0, np.inf)
    np.minimum.at(D, (tails, heads), lengths)
    D = D if directed else np.minimum(D, D.T)
    for k in range(n):
        np.minimum(D, D[:, k, None] + D[k], out=D)
    cost = costs.graph(
        scipy.sparse.coo_array((lengths, (tails, heads)), (n, n)),
        radius=2.5,
        p=2,
        directed=directed,
    )
    assert_allclose(cost.todense(), np.minimum(D, 2.5) ** 2)
    assert cost.nse == (D < 2.5).sum()


def clouds(d, n=60, m=50):
    rng = np.random.default_rng(d)
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d))
    y[0], y[1:6], x[1] = x[0], x[2] + 1e-3 * y[1:6], 1e7  # coincident points, a clump, an outlier
    return x, y, 0.7 * d**0.7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_points_on_the_host_and_compiled(d, dtype):
    x, y, radius = clouds(d)
    x, y = x.astype(dtype), y.astype(dtype)
    D = oracles.distances(x, y)
    needed = int((radius > D).sum(1).max())
    compiled = jax.jit(
        lambda x, y, radius: costs.points(x, y, radius=radius, p=1, max_neighbors=needed)
    )
    for cost in (costs.points(x, y, radius=radius, p=1), compiled(x, y, radius)):
        assert_allclose(cost.todense(), np.minimum(D, radius), rtol=1e-5)
        assert cost.neighbors_needed == needed
    overflowing = compiled(x, y, 2 * radius)
    assert int(overflowing.neighbors_needed) == (2 * radius > D).sum(1).max()
    assert np.isnan(overflowing.todense()).all()


@pytest.mark.parametrize("room", [None, 50])
def test_points_gradient_is_finite_where_points_coincide(room):
    x, y, radius = clouds(2)
    W, dx, dy = RNG.normal(size=(60, 50)), RNG.normal(size=x.shape), RNG.normal(size=y.shape)
    dx[0] = dy[0]

    def weighted(x, y, radius):
        return (W * costs.points(x, y, radius=radius, p=1, max_neighbors=room).todense()).sum()

    gx, gy, gr = jax.grad(weighted, (0, 1, 2))(x, y, radius)
    expected = oracles.slope(
        lambda t: (W * np.minimum(oracles.distances(x + t * dx, y + t * dy), radius + t)).sum(),
        1e-7,
    )
    assert_allclose((gx * dx).sum() + (gy * dy).sum() + gr, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_solve_reports_too_little_room_and_bad_points():
    x, y, radius = clouds(3)
    X = np.stack([x, x, np.where(np.arange(60)[:, None] == 4, np.nan, x)])

    def loss(x, radius):
        sol = jaxot.sinkhorn(
            costs.points(x, y, radius=radius, max_neighbors=30), reg=0.2, tol=1e-10
        )
        return sol.value, sol.status

    (value, status), gradient = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(
        X, radius * np.array([1, 5, 1])
    )
    expected = oracles.sinkhorn(
        np.minimum(oracles.distances(x, y), radius) ** 2, np.ones(60) / 60, np.ones(50), 0.2
    )
    pull = expected.plan * (oracles.distances(x, y) < radius)
    assert_allclose(status, [Status.CONVERGED, Status.TOO_FEW_NEIGHBORS, Status.INVALID_INPUT])
    assert_allclose(value, [expected.value, np.nan, np.nan])
    assert_allclose(gradient[0], 2 * (pull.sum(1)[:, None] * x - pull @ y), atol=1e-8)
    assert np.isnan(gradient[1:]).all()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("d", "separation"), [(2, 0), (20, 0), (20, 3000)])
def test_knn(d, separation, traced):
    x, y = (
        np.float32(RNG.normal(size=(n, d)) + separation * (np.arange(n) % 2)[:, None])
        for n in (40, 90)
    )
    D = oracles.distances(x, y)
    near = np.sort(D, axis=1)[:, 3:4] >= D

    def total(x):
        cost = costs.knn(x, y, k=4, background=99.0)
        return cost.values.sum(), cost.todense()

    differentiate = jax.grad(total, has_aux=True)
    gradient, dense = (jax.jit(differentiate) if traced else differentiate)(x)
    assert_allclose(dense, np.where(near, D**2, 99), rtol=1e-5)
    assert_allclose(gradient, 2 * (4 * x.astype(float) - near @ y.astype(float)), atol=1e-4)


@pytest.mark.parametrize("d", [3, 64])
def test_compiled_searches_hold_nothing_near_n_by_m(d):
    def build(x):
        return costs.points(x, x, radius=1.0, max_neighbors=16), costs.knn(
            x, x, k=8, background=1.0
        )

    text = jax.jit(build).lower(jax.ShapeDtypeStruct((50_000, d), np.float32)).as_text()
    assert largest_array(text) < 50_000**2 / 200


LINE, PATH = np.linspace(0, 1, 100_000), scipy.sparse.eye_array(100_000, k=1)


@pytest.mark.parametrize(
    ("error", "message", "build"),
    [
        (
            ValueError,
            "entries, more than max_entries.*smaller radius",
            lambda: costs.grid((512, 512, 512), radius=1e4),
        ),
        (
            ValueError,
            "entries, more than max_entries.*smaller radius",
            lambda: costs.graph(PATH, radius=1e6),
        ),
        (
            ValueError,
            "entries, more than max_entries.*smaller radius",
            lambda: costs.points(LINE, LINE, radius=0.5),
        ),
        (ValueError, "at least 28 entries", lambda: costs.grid(10, radius=2, max_entries=27)),
        (
            ValueError,
            "at least 28 entries",
            lambda: costs.graph(np.eye(10, k=1), radius=2, max_entries=27),
        ),
        (
            ValueError,
            "at least 28 entries",
            lambda: costs.points(range(10), range(10), radius=1.5, max_entries=27),
        ),
        (
            ValueError,
            "at least 28 entries",
            lambda: costs.gram(np.eye(10) + np.eye(10, k=1), max_entries=27),
        ),
        (ValueError, "Lower k", lambda: costs.knn(LINE, LINE, k=10_000, background=1)),
        (ValueError, "k is 3", lambda: costs.knn([0], [1, 2], k=3, background=1)),
        (ValueError, "radius must be positive", lambda: costs.grid((3,), radius=0)),
        (ValueError, "radius must be positive", lambda: costs.points([0], [0], radius=np.nan)),
        (ValueError, "spacing", lambda: costs.grid((3, 3), radius=1, spacing=(1, 1, 1))),
        (TypeError, "radius.*traced", lambda: jax.jit(lambda r: costs.grid((3,), radius=r))(1.0)),
        (ValueError, "negative length", lambda: costs.graph(-np.eye(2, k=1), radius=1)),
        (ValueError, "NaN lengths", lambda: costs.graph(np.full((2, 2), np.nan), radius=1)),
        (
            TypeError,
            "adjacency is complex",
            lambda: costs.graph(scipy.sparse.eye_array(2) * 1j, radius=1),
        ),
        (ValueError, "square", lambda: costs.graph(np.ones((2, 3)), radius=1)),
        (TypeError, "A is complex", lambda: costs.gram(np.eye(2) * 1j)),
        (ValueError, "overflows float32", lambda: costs.gram(np.float32([[1e20]]))),
        (ValueError, "A contains NaN", lambda: costs.gram([[np.nan]])),
        (ValueError, "x contains NaN", lambda: costs.points([np.nan], [0], radius=1)),
        (
            ValueError,
            "same dimension",
            lambda: costs.points(np.ones((2, 2)), np.ones((2, 3)), radius=1),
        ),
        (
            ValueError,
            "has 3 neighbours",
            lambda: costs.points([0], [0, 0, 0], radius=1, max_neighbors=2),
        ),
        (
            ValueError,
            "max_neighbors",
            lambda: jax.jit(lambda x: costs.points(x, x, radius=1))(np.ones(2)),
        ),
    ],
)
def test_refusals_name_the_cause(error, message, build):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_without_a_radius_has_every_shortest_path(directed):
    rng = np.random.default_rng(0)
    links = rng.random((9, 9)) * (rng.random((9, 9)) < 0.2)
    links[8] = links[:, 8] = 0
    lengths = np.where(links > 0, links, np.inf)
    lengths = np.where(np.eye(9) > 0, 0, lengths if directed else np.minimum(lengths, lengths.T))
    for k in range(9):
        lengths = np.minimum(lengths, lengths[:, k, None] + lengths[k])
    assert np.isinf(lengths).any()
    np.testing.assert_allclose(costs.graph(links, 2, directed).todense(), lengths**2)
    with pytest.raises(ValueError, match=r"9 nodes has 81 entries.*Pass a radius"):
        costs.graph(links, max_entries=80)
