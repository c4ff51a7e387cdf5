"""What the builders make of labelled tables, devices and meshes, and what they say of rounding."""

import inspect
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose, assert_array_equal
from test_clouds import dense, far_clouds, nearest

import jaxot
from jaxot import costs
from jaxot._base import checks, labels

X, Y = np.random.default_rng(0).normal(size=(2, 8, 4)).astype(np.float32)
LINKS = np.float32(np.eye(8, k=1) + 2 * np.eye(8, k=3))
DAYS = np.array(["2024-01-01", "2024-01-03"], "datetime64[D]")
PLACES = pd.DataFrame({"lat": [50.0, 51.0], "lon": [4.0, 6.0]}, index=["Ghent", "Venlo"])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (DAYS, r"dtype datetime64\[D\].*\(x - origin\) / np.timedelta64"),
        (DAYS - DAYS[0], r"dtype timedelta64\[D\].*x / np.timedelta64"),
        (pd.Series(DAYS).dt.tz_localize("UTC"), "dtype datetime64.*UTC.*origin"),
        (PLACES.assign(day=DAYS), r"column 'day' has dtype datetime64.*x\['day'\] - origin"),
        (PLACES.assign(name=["a", None]), "column 'name'.*Drop the column.*astype"),
        (PLACES.assign(kind=pd.Categorical(["a", "b"])), "column 'kind' has dtype category.*hot"),
        (PLACES.astype(object).assign(name="a"), "column 'name'"),
        (["1", "2"], "dtype <U1.*astype"),
    ],
)
def test_what_is_not_a_number_is_named_with_its_remedy(x, message):
    with pytest.raises(TypeError, match=f"x must hold real numbers.*{message}"):
        costs.points(x, x)


@pytest.mark.parametrize(
    "build",
    [lambda x, y: costs.points(x, y, radius=99), lambda x, y: costs.knn(x, y, k=2, background=0)],
)
def test_columns_in_another_order_warn_and_go_by_position(build):
    swapped = PLACES[["lon", "lat"]]
    with pytest.warns(UserWarning, match=r"\['lat', 'lon'\] and \['lon', 'lat'\]") as caught:
        cost = build(PLACES, swapped)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(dense(cost), oracles.distances(PLACES.to_numpy(), swapped.to_numpy()) ** 2)
    with warnings.catch_warnings(action="error"):
        for other in (PLACES[::-1], swapped.to_numpy(), swapped.set_axis(["lon", "up"], axis=1)):
            build(PLACES, other)


@pytest.mark.parametrize(
    "index",
    [
        ["a", "b", "c"],
        [7, 3, 5],
        pd.date_range("2024", periods=3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    ],
)
def test_a_reordered_index_is_noticed_even_from_a_digest(index):
    a = pd.Series([0.2, 0.3, 0.5], index)
    kept = labels.labels_of(a.to_frame(), "index")
    assert {kept} == {labels.labels_of(2 * a, "index")}
    for first in (a, kept):
        with pytest.warns(UserWarning, match="a and b have the same labels in their index"):
            labels.warn_if_reordered("a", first, "b", a[::-1], "index")
    with pytest.warns(UserWarning, match=r"h\[1\] and h\[3\]") as caught:
        labels.warn_if_any_reordered("h", [a.to_numpy(), a, a, a[::-1], a[::-1]])
    assert len(caught) == 1
    plain = a.reset_index(drop=True)
    with warnings.catch_warnings(action="error"):
        for first, second in [(a, a), (a, a[:2]), (a, None), (a, [1]), (plain, plain[::-1])]:
            labels.warn_if_reordered("a", first, "b", second, "index")


def builders(put):
    """Each sparse builder, on inputs that have already been put on a device."""
    x, y, keep, links = put((X, Y, np.arange(8) < 7, LINKS))
    radius, room, whole = put((np.float32(2), np.int32(8), np.int32(4 * X)))
    index, weights = put((np.arange(8), X[:, 0]))
    bcoo, bcsr = put((BCOO.fromdense(LINKS), BCSR.fromdense(np.int32(LINKS))))
    return [
        lambda: costs.knn(x, y, k=2, background=np.inf),
        lambda: costs.knn(whole, Y, k=room, background=radius, p=radius, symmetric=True),
        lambda: costs.points(X, Y, radius=2.0, mask=(keep, None)),
        lambda: costs.points(x, y, radius=radius, max_neighbors=room),
        lambda: costs.graph(links, radius=radius),
        lambda: costs.graph(bcsr, radius=2),
        lambda: costs.gram(bcoo),
        lambda: costs.gram(whole),
        lambda: costs.grid(room, radius=radius, spacing=radius),
        lambda: costs.points(X, Y, radius=1.0, period=radius),
        lambda: jaxot.SparseCost(bcoo, background=radius),
        lambda: jaxot.SparseCost.from_dense(links, background=0),
        lambda: jaxot.SparseCost.from_entries(index, index, weights, shape=(8, 8), background=9),
    ]


def test_a_cost_lives_where_its_inputs_are_committed(default_config):
    device = jax.devices()[2]
    placed = builders(lambda tree: jax.device_put(tree, device))
    for build, build_anywhere in zip(placed, builders(jax.device_put), strict=True):
        with jax.transfer_guard("disallow"):
            cost, free = build(), build_anywhere()
        assert all(x.committed and x.devices() == {device} for x in jax.tree.leaves(cost))
        assert not any(x.committed for x in jax.tree.leaves(free))
        assert cost._cheap == free._cheap
        jax.tree.map(assert_array_equal, cost, free)
    assert placed[4]()._cheap
    assert jaxot.sinkhorn(placed[4](), reg=1.0).value.devices() == {device}


def test_a_placed_builder_is_still_itself():
    assert (costs.knn.__module__, costs.knn.__qualname__) == ("jaxot.costs._knn", "knn")
    assert "symmetric" in inspect.signature(costs.knn).parameters
    x = jax.device_put(X, jax.devices()[1])
    with pytest.warns(UserWarning) as caught:
        costs.knn(x, Y, k=1, background=0)
        costs.graph(jax.device_put(LINKS, x.device), radius=1e30, directed=True)
    assert [warning.filename for warning in caught] == [__file__] * 2
    mesh = jax.make_mesh((4,), ("i",))
    spread = costs.knn(jax.device_put(X, NamedSharding(mesh, jax.P("i"))), Y, k=1, background=99)
    assert not spread.background.committed


@pytest.mark.parametrize("spread", [False, True])
def test_the_checks_transfer_nothing_implicitly(spread, default_config):
    mesh = jax.make_mesh((4,), ("i",))
    place = NamedSharding(mesh, jax.P("i")) if spread else jax.devices()[3]
    counts, three = jax.device_put(np.arange(8), place), jax.device_put(3)
    with jax.transfer_guard("disallow"):
        a = checks.weights("a", counts, (8,))
        checks.equal_totals(a, a, 1e-4)
        assert checks.iteration_limit("max_iter", three) == checks.length("p", three) == 3
        assert_array_equal(checks.exact_on_host("a", [counts, counts]), [range(8)] * 2)
    assert (a.dtype, a.sharding, a.committed) == (np.float32, counts.sharding, True)


def test_the_callers_own_numbers_are_not_narrowed(default_config):
    given = pd.Series([0.1, 1e-60, 1e300])
    assert_array_equal(checks.exact_on_host("a", given), [0.1, 1e-60, 1e300])
    assert jax.eval_shape(lambda a: checks.exact_on_host("a", [a, 1.0]), 1.0) is None
    with pytest.raises(ValueError, match=r"too large for float32.*x64"):
        checks.weights("a", given, (3,))
    with pytest.raises(ValueError, match=r"underflows.*x64"):
        checks.weights("a", [1e-60, 0], (2,))
    assert jaxot.SparseCost.from_dense([[1e300, 1]], background=0).values[0] == np.inf
    # A link too short for float32 is still a link.
    assert_array_equal(dense(costs.graph(np.diag([1e-60, 1], 1), radius=5))[0], [0, 0, 1])


def round_the_torus(x, y, period):
    """The distances, from exact differences."""
    x, y = (np.array(z, object).reshape(len(z), -1) for z in (x, y))

    def shortest(own, other, period):
        gap = abs(Fraction(own) - Fraction(other))
        return float(
            gap if period == np.inf else min(gap % Fraction(period), -gap % Fraction(period))
        )

    gaps = np.vectorize(shortest)(x[:, None], y[None], np.array(period, object))
    return np.sqrt((gaps**2).sum(-1))


@pytest.mark.parametrize("mode", ["shard_map", "Explicit"])
def test_the_builders_run_on_sharded_points(mode):
    mesh = jax.make_mesh((2,), ("i",), (getattr(AxisType, mode, AxisType.Auto),))
    keep, factor = np.arange(8) % 4 > 0, BCOO.fromdense(LINKS[:4])
    pieces = 2 if mode == "shard_map" else 1

    def build(x, keep):
        data = jnp.tile(jax.sharding.reshard(x, jax.P()) if pieces == 1 else x, 2)[0]
        return (
            costs.points(x[:, :2], Y[:, :2], radius=1.0, mask=(keep, None), max_neighbors=8),
            costs.points(Y, x, radius=2.0, mask=(None, keep), max_neighbors=8),
            costs.knn(x, Y, k=2, background=99.0, symmetric=True),
            costs.points(x, Y, radius=1.0, period=3.0, mask=(keep, None), max_neighbors=8),
            costs.gram(x),
            costs.gram(BCOO((data, factor.indices), shape=factor.shape)),
        )

    def stacked(*piece):
        return jax.tree.map(lambda leaf: leaf[None], build(*piece))

    run = build
    if mode == "shard_map":
        run = jax.shard_map(stacked, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    with jax.set_mesh(mesh):
        built = jax.device_get(jax.jit(run)(*jax.device_put((X, keep), jax.P("i"))))
    x, kept = X[: 8 // pieces].astype(float), keep[: 8 // pieces, None]
    D, A = oracles.distances(x, Y), np.zeros(factor.shape)
    A[LINKS[:4] > 0] = np.tile(x[0], 2)
    expected = (
        np.where(kept, np.minimum(oracles.distances(x[:, :2], Y[:, :2]), 1), 1) ** 2,
        np.where(kept, np.minimum(D, 2), 2).T ** 2,
        np.where(nearest(D, 2, symmetric=True), D**2, 99),
        np.where(kept, np.minimum(round_the_torus(x, Y, 3.0), 1), 1) ** 2,
        x @ x.T,
        A @ A.T,
    )
    first = built if pieces == 1 else jax.tree.map(lambda leaf: leaf[0], built)
    for cost, C in zip(first, expected, strict=True):
        assert_allclose(dense(cost), C, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_values_and_gradients_do_not_depend_on_the_units(p, default_config):
    x, y = X[:, :2].astype(float), Y[:, :2].astype(float)
    D, share = oracles.distances(x, y), 1e-6  # as small as a large plan's entries
    pulls = p * D[..., None] ** (p - 2) * (x[:, None] - y)

    def total(x, y, radius):
        within = costs.points(x, y, radius=radius, p=p, max_neighbors=8)
        both = within, costs.knn(x, y, k=2, background=np.inf, p=p)
        return share * sum(cost.values.sum() for cost in both), both

    run = jax.jit(jax.grad(total, argnums=(0, 2), has_aux=True))
    for scale in (1e-15, 1.0, 1e12):
        (by_x, by_radius), (within, knn) = run(scale * x, scale * y, scale)
        assert_allclose(dense(within), (scale * np.minimum(D, 1)) ** p, rtol=1e-5)
        assert_allclose(dense(knn), np.where(nearest(D, 2), (scale * D) ** p, np.inf), rtol=1e-5)
        pairs, unit = 1 * (D < 1) + nearest(D, 2), share * scale ** (p - 1)
        assert_allclose(np.float64(by_x) / unit, (pairs[..., None] * pulls).sum(1), atol=1e-4)
        assert_allclose(float(by_radius) / unit, p * (D >= 1).sum(), rtol=1e-5)


def assert_bounded(cost, true, at_most):
    """The stated bound holds for every pair, and is within `at_most` of the largest cost."""
    assert [(x.shape, x.dtype) for x in cost._rounding] == [((), cost.values.dtype)] * 3
    stored = dense(cost).astype(np.longdouble)
    allowed = float(cost._rounding.relative) * abs(stored) + float(cost._rounding.absolute)
    assert (abs(true - stored) <= allowed).all()
    assert true.min() >= float(cost._rounding.least) == (0 if true.min() >= 0 else -np.inf)
    assert allowed.max() <= at_most * abs(true).max()


def repeated_features():
    rng = np.random.default_rng(0)
    x = rng.random((8, 512)) < 0.5
    return np.float32(0.3 * x), np.float32(0.3 * (x ^ (rng.random(x.shape) < 0.01))), 4.8


CLOUDS = {
    "many dimensions": (*repeated_features(), 2),
    "large p": (X[:, :3], Y[:, :3], 2.3, 8),
    "inexact p": (1e9 * X[:, :3], 1e9 * Y[:, :3], 2.3e9, 1.1),
    "far seconds": (*far_clouds("seconds", 2)[:2], 0.014, 1),
    "far integers": (*far_clouds("int64", 2)[:2], 1300.1, 2),
    "underflow": (np.float32([0, 1e-25, 1e9]), np.float32([3e-25, 2e9, 3e9]), 1.5e9, 1),
}


@pytest.mark.parametrize(("x", "y", "radius", "p"), CLOUDS.values(), ids=CLOUDS)
def test_distances_are_within_their_stated_rounding(x, y, radius, p):
    gaps = (x.astype(np.longdouble)[:, None] - y).reshape(len(x), len(y), -1)
    true = np.minimum(np.sqrt((gaps**2).sum(-1)), radius) ** np.longdouble(p)

    def build(radius):
        return costs.points(x, y, radius=radius, p=p, max_neighbors=len(y))

    assert_bounded(build(radius), true, 1e-7 if x.dtype == np.float32 else 1e-14)
    with jax.enable_x64(False):
        assert_bounded(build(radius), true, 1e-7)
        assert_bounded(jax.jit(build)(radius), true, 1e-4)


TURNS = np.random.default_rng(1).integers(-9999, 9999, (2, 8, 1))
TORI = {
    "across the seam": (np.float32([0.004, 0.007]), np.float32([359.998, 359.995]), 360, 0.01, 1),
    "inexact period": (X[:, :2], Y[:, :2], 0.7, 0.3, 2),
    "many turns": (*(0.7 * TURNS + [X[:, :1], Y[:, :1]]), 0.7, 0.2, 3),
    "far cylinder": (1.7e9 + np.float64(X[:, :2]), 1.7e9 + np.float64(Y[:, :2]), [np.inf, 2], 1, 2),
    "huge period": (X[:, :1], Y[:, :1], 1e9, 0.9, 1),
}


@pytest.mark.parametrize(("x", "y", "period", "radius", "p"), TORI.values(), ids=TORI)
def test_wrapped_distances_are_within_their_stated_rounding(x, y, period, radius, p):
    true = np.minimum(round_the_torus(x, y, period), radius) ** p

    def build(radius, room):
        return costs.points(x, y, radius=radius, p=p, period=period, max_neighbors=room)

    with jax.enable_x64(False):
        listed = build(radius, None)
        assert_bounded(listed, true, 1e-7)
        assert listed.nse == (true < radius**p).sum()
        room = int(listed.neighbors_needed)
        traced = jax.jit(build, static_argnums=1)(radius, room)
        assert_bounded(traced, true, 3e-2 if period == 360 else 1e-4)


@pytest.mark.parametrize("period", [None, 3.0])
def test_what_a_masked_point_holds_changes_nothing(period, default_config):
    keep = np.arange(8) % 4 > 0

    def build(x):
        mask = keep, keep
        return costs.points(x, x, radius=2.0, period=period, mask=mask, max_neighbors=8)

    for run in (build, jax.jit(build)):
        first, *others = (
            run(np.where(keep[:, None], X, np.float64(junk))) for junk in (0, -999.1, 1e38, np.nan)
        )
        for cost in others:
            jax.tree.map(assert_array_equal, cost, first)


@pytest.mark.parametrize("signs", [1, np.resize([1, -1, -1], (6, 40))], ids=["positive", "mixed"])
def test_products_are_within_their_stated_rounding(signs):
    A = signs * np.random.default_rng(0).uniform(1, 1.001, (6, 40)) * np.c_[10.0 ** np.arange(6)]
    A[0, 20:] = -A[0, :20] if np.ndim(signs) else 0.1
    A[1, 20:] = A[1, :20]  # so that with mixed signs, entry (0, 1) cancels to 0
    exact = np.vectorize(Fraction)(A)
    true, indices = (exact @ exact.T).astype(float), jnp.int32(np.argwhere(A))

    def traced(A):
        return costs.gram(A), costs.gram(BCOO((A.ravel(), indices), shape=A.shape))

    assert_bounded(costs.gram(A), true, 1e-13)
    with jax.enable_x64(False):
        assert_bounded(costs.gram(sp.csr_array(A)), true, 1e-7)
        for cost in jax.jit(traced)(A):
            assert_bounded(cost, true, 1e-5)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("p", [1, 7.3])
def test_paths_and_stencils_are_within_their_stated_rounding(p, x64):
    steps = np.arange(200)
    true = np.minimum(abs(steps[:, None] - steps) * np.longdouble(0.1), 15.05) ** np.longdouble(p)
    with jax.enable_x64(x64):
        path = costs.graph(0.1 * sp.eye_array(200, k=1), radius=15.05, p=p)
        assert_bounded(path, true, 1e-12 if x64 else 1e-7)
        line = costs.grid(200, radius=15.05, spacing=0.1, p=p)
        assert_bounded(line, true, 1e-14 if x64 else 1e-7)
