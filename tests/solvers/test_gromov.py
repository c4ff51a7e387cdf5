"""Gromov-Wasserstein, against dense float64 and POT. Most tests share two compiled programs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import ot
import pytest
from numpy.testing import assert_allclose
from problems import largest_array, simplex
from scipy.sparse import csgraph

import jaxot
from jaxot import Status, costs
from jaxot._gromov.lifted import LiftedStructures, LowRank
from jaxot._gromov.structures import Masses

N, M = 12, 12
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(N, 2)) / 1.5, RNG.normal(size=(M, 3)) / 2
A_WEIGHTS, B_WEIGHTS, UNIFORM = simplex(RNG, N), simplex(RNG, M), np.full(N, 1 / N)
FEATURES = RNG.normal(size=(2, N, 2))
NO_FUSED = np.zeros((N, M))


def squares(x, y=None):
    return oracles.distances(x, x if y is None else y) ** 2


@jax.jit
def between_matrices(A, B, a, b, reg, fused=NO_FUSED, alpha=1.0, max_iter=500):
    structures = costs.dense(A), costs.dense(B)
    options = {"fused": costs.dense(fused), "alpha": alpha, "max_iter": max_iter}
    res = jaxot.gromov_wasserstein(*structures, a, b, reg=reg, **options)
    return res, res.plan.todense()


@jax.jit
def between_clouds(x, y, reg):
    res = jaxot.gromov_wasserstein(costs.points(x, x), costs.points(y, y), reg=reg)
    return res, res.plan.todense()


def solve(A, B, reg, a=UNIFORM, b=UNIFORM, fused=NO_FUSED, alpha=1.0, max_iter=500):
    """In float32."""
    with jax.enable_x64(False):
        numbers = (np.float32(x) for x in (A, B, a, b, reg, fused, alpha))
        res, P = between_matrices(*numbers, np.int32(max_iter))
    return jax.device_get(res), np.float64(P)


def assert_is_stationary(res, P, A, B, a, b, reg, fused=None, alpha=1.0, rho=None):
    solved = oracles.sinkhorn(oracles.gromov_cost(A, B, P, fused, alpha), a, b, reg, rho, 1e-9).plan
    assert res.converged, (res.status, res.n_iter, res.error)
    assert np.abs(solved - P).sum() / P.sum() <= res.error + 1e-5 <= 1.01e-3
    value = oracles.gromov_value(A, B, P, a, b, reg, fused, alpha, rho)
    noise = 1e-6 * (a @ A**2 @ a + b @ B**2 @ b)
    assert_allclose([res.value, res.distortion], [value, oracles.distortion(A, B, P)], 1e-5, noise)


def ring(n):
    gaps = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return np.minimum(gaps, n - gaps)


def varied(seed):
    """Clouds, graphs, directed costs and fused problems in turn."""
    rng, kind = np.random.default_rng(seed), seed % 4
    if kind == 1:
        links = ((rng.random((N, N)) < 0.12) | np.eye(N, k=1, dtype=bool) for _ in "AB")
        A, B = (csgraph.shortest_path(x, directed=False) for x in links)
    elif kind == 2:
        A, B = rng.random((2, N, N))
    else:
        A, B = (oracles.distances(z, z) for z in rng.normal(size=(2, N, 3)))
    fused, alpha = (rng.random((N, M)) / 4, 0.7) if kind == 3 else (NO_FUSED, 1.0)
    return A / A.max(), B / B.max(), 10 ** rng.uniform(-2.3, -1.7), fused, alpha


@pytest.mark.filterwarnings("ignore:(Sinkhorn did not|Solver failed)")
@pytest.mark.slow
def test_plans_are_stationary_and_as_good_as_pots():
    as_good = 0
    for seed in range(20):
        A, B, reg, fused, alpha = varied(seed)
        res, P = solve(A, B, reg, A_WEIGHTS, B_WEIGHTS, fused, alpha)
        assert_is_stationary(res, P, A, B, A_WEIGHTS, B_WEIGHTS, reg, fused, alpha)
        theirs = ot.gromov.entropic_fused_gromov_wasserstein(
            fused, A, B, A_WEIGHTS, B_WEIGHTS, epsilon=reg, alpha=alpha, max_iter=100, tol=1e-5
        )
        value = oracles.gromov_value(A, B, theirs, A_WEIGHTS, B_WEIGHTS, reg, fused, alpha)
        as_good += res.value <= 1.002 * value
    assert as_good >= 18


def test_the_objective_never_rises_where_plain_steps_cycle():
    A = np.random.default_rng(1).normal(size=(N, N))
    A, B, reg = A @ A.T / N, -squares(X) + 2 * np.eye(N), 0.02
    B, P = -B @ B.T / 100, np.outer(UNIFORM, UNIFORM)
    for _ in range(30):
        last, P = (
            P,
            oracles.sinkhorn(oracles.gromov_cost(A, B, P), UNIFORM, UNIFORM, reg, tol=1e-6).plan,
        )
    assert np.abs(P - last).sum() > 0.1
    values = [solve(A, B, reg, max_iter=limit)[0].value for limit in range(2, 30)]
    assert np.diff(values).max() < 1e-3 * values[-1]
    assert_is_stationary(*solve(A, B, reg), A, B, UNIFORM, UNIFORM, reg)


def test_two_rings_get_a_matching_and_not_the_saddle():
    order = np.random.default_rng(0).permutation(N)
    res, P = solve(ring(N), ring(N)[np.ix_(order, order)], reg=0.1)
    assert res.converged and P.max(1).sum() > 0.99 and 0 <= res.distortion < 0.01


def multipartite(*sizes):
    """The hop counts of a complete graph between parts of these sizes."""
    parts = np.repeat(np.arange(len(sizes)), sizes)
    return csgraph.shortest_path(parts[:, None] != parts[None], unweighted=True)


SYMMETRIC = {
    "a ring's adjacency": ring(N) == 1,
    "a simplex": 1 - np.eye(N),
    "loops": np.eye(N),
    "three cliques": multipartite(4, 4, 4) == 2,
    "two equal parts": multipartite(6, 6),
    "two unequal parts": multipartite(4, 8),
    "three parts": multipartite(4, 4, 4),
    "a star": multipartite(1, 11),
}


@pytest.mark.parametrize("reg", [0.01, 0.001])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_graph_is_matched_to_itself_past_every_saddle(name, reg):
    A = SYMMETRIC[name] / SYMMETRIC[name].mean()
    res, P = solve(A, A, reg)
    assert res.converged and oracles.distortion(A, A, P) < 1e-3 and res.distortion < 1e-3


def test_a_saddle_is_left_if_there_are_turns_to_check_the_push():
    A, saddle = SYMMETRIC["a ring's adjacency"] * 6.0, np.outer(UNIFORM, UNIFORM)
    (short, stayed), (longer, left) = (solve(A, A, 0.01, max_iter=limit) for limit in (4, 5))
    assert short.converged and np.abs(stayed - saddle).sum() < 1e-3
    assert longer.status == Status.MAX_ITER and np.abs(left - saddle).sum() > 0.01


@pytest.mark.slow
def test_a_plan_at_a_saddle_is_no_trap_as_a_start(default_config):
    A = costs.dense(np.float32(1 - np.eye(N)))
    even = jaxot.sinkhorn(costs.dense(np.float32(NO_FUSED)), reg=1).plan
    res = jaxot.gromov_wasserstein(A, A, reg=0.001, init=even)
    assert res.converged and res.distortion < 1e-3


def heavy_tailed(seed, n, freedom=None):
    """Two log-normal clouds, or Student's with so many degrees of `freedom`, scaled to mean 1."""
    rng, shape = np.random.default_rng(seed), (2, n, 3)
    clouds = rng.standard_t(freedom, shape) if freedom else rng.lognormal(size=shape)
    return [np.float32(x / squares(x).mean() ** 0.5) for x in clouds]


@pytest.mark.slow
@pytest.mark.parametrize("freedom", [None, 3])
def test_clouds_with_heavy_tails_converge_at_a_small_reg(default_config, freedom):
    weights = np.full(100, 0.01)
    for seed in range(8):
        x, y = heavy_tailed(seed, 100, freedom)
        res, P = jax.device_get(between_clouds(x, y, 0.001))
        assert res.converged, seed
        if seed < 2:  # the oracle is slow at this reg
            P, A, B = np.float64(P), squares(np.float64(x)), squares(np.float64(y))
            solved = oracles.sinkhorn(oracles.gromov_cost(A, B, P), weights, weights, 0.001).plan
            assert np.abs(solved - P).sum() < 1e-3


@pytest.mark.slow
def test_the_advice_on_heavier_tails_works_in_float32(default_config):
    x, y = heavy_tailed(0, 500, freedom=2)

    def run(reg, p=2, keep=500):
        clouds = [z[np.argsort(np.square(z).sum(1))[:keep]] for z in (x, y)]
        clouds = [z / np.float32((oracles.distances(z, z) ** p).mean() ** (1 / p)) for z in clouds]
        return jaxot.gromov_wasserstein(*(costs.points(z, z, p=p) for z in clouds), reg=reg)

    with pytest.warns(jaxot.ConvergenceWarning, match="PRECISION.*tenfold.*drop the out.*p=1"):
        run(0.001)
    assert run(0.01).converged and run(0.001, keep=495).converged and run(0.001, p=1).converged


def test_a_call_for_another_library_gets_its_remedy():
    with pytest.raises(TypeError, match=r"within each cloud.*points\(x, x\)"):
        jaxot.gromov_wasserstein(X, Y, reg=0.01)
    with pytest.raises(TypeError, match=r"reg=epsilon for POT's, or reg=2 \* epsilon"):
        jaxot.gromov_wasserstein(costs.grid(3), costs.grid(4), epsilon=0.01)
    with pytest.raises(TypeError, match=r"keyword reg.*by its mean"):
        jaxot.gromov_wasserstein(costs.grid(3), costs.grid(4))


def test_a_permuted_copy_has_a_distortion_near_zero_and_never_below():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, order = 3 + squares(rng.normal(size=(N, 3))), rng.permutation(N)
        res, P = solve(A, A[np.ix_(order, order)], reg=0.05)
        assert 0 <= res.distortion < 1e-3 and (order[P.argmax(1)] == np.arange(N)).all()


def test_a_small_reg_gives_the_marginals_or_says_why_not():
    for reg in (1e-3, 1e-5, 1e-8):
        res, P = solve(squares(X), squares(Y), reg, A_WEIGHTS, B_WEIGHTS, max_iter=40)
        missed = np.abs(P.sum(1) - A_WEIGHTS).sum() + np.abs(P.sum(0) - B_WEIGHTS).sum()
        assert res.distortion >= 0 and (missed < 1e-3 or not res.converged), reg
        assert res.converged or reg < 1e-3


@pytest.mark.parametrize(("unit_x", "unit_y"), [(1e3, 1), (1e-9, 1e-9), (1e8, 1e8)])
def test_any_units_give_the_right_value(unit_x, unit_y):
    A, B, reg = unit_x * squares(X), unit_y * squares(Y), 0.1 * unit_x * unit_y
    assert_is_stationary(*solve(A, B, reg, A_WEIGHTS, B_WEIGHTS), A, B, A_WEIGHTS, B_WEIGHTS, reg)


def test_the_distortion_is_right_though_two_passes_round_a_plan_differently():
    P = np.eye(N) / N + 1e-4
    other_pass = P * (1 + 1e-4 * np.sign(np.square(X).sum(1) - 1))
    joint = Masses.of_matrix(P)._replace(marginals=Masses.of_matrix(other_pass).marginals)
    A = LowRank.of_distance(jnp.asarray(X), None, UNIFORM)
    structures = LiftedStructures((UNIFORM, UNIFORM), 1.0, None, 0.0, True, A, A, None)
    found = structures.distortion(structures.summarised(joint))
    assert_allclose(found, oracles.distortion(squares(X), squares(X), P), atol=1e-7)


@pytest.mark.slow
def test_a_sharp_match_between_clouds_has_its_value_from_any_start(default_config):
    rng, n = np.random.default_rng(0), 60
    x = rng.exponential(size=(n, 2)) * [3, 1]
    x, weights = x / squares(x).mean() ** 0.5, np.full(n, 1 / n)
    y = x[::-1] @ np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    structures, init = (costs.points(x, x), costs.points(y, y)), np.outer(weights, weights)
    for reg in (0.01, 0.002, 0.002, 0.001):
        res = jaxot.gromov_wasserstein(*structures, reg=reg, init=init)
        init, A, B = np.float64(res.plan.todense()), squares(x), squares(y)
        value = oracles.gromov_value(A, B, init, weights, weights, reg)
        assert_allclose(
            [res.value, res.distortion], [value, oracles.distortion(A, B, init)], 0, 1e-5
        )


@pytest.mark.slow
def test_an_outlier_whose_costs_are_too_large_for_reg_is_a_precision_limit(default_config):
    for seed in range(12):
        x, y = np.random.default_rng(seed).exponential(size=(2, 33, 3)) * [0.6, 0.18, 0.3]
        x[0] += 10
        for reg, status in [(0.1, Status.CONVERGED), (1e-3, Status.PRECISION_LIMIT)]:
            res, P = between_clouds(x, y, reg)
            assert res.status == status, (seed, reg)
            assert not res.converged or np.abs(P.sum(1) - 1 / 33).sum() < 1e-3


@pytest.mark.slow
def test_a_second_derivative_is_nan_and_not_wrong():
    def value(A):
        return jaxot.gromov_wasserstein(costs.dense(A), costs.grid(3), reg=1).value

    A = np.float64(ring(3))
    gradient, second = jax.jit(lambda A: jax.jvp(jax.grad(value), (A,), (A,)))(A)
    assert np.isfinite(gradient).all() and np.isnan(second).all()


def test_points_without_weight_change_nothing():
    a, b = (np.r_[w[:8] / w[:8].sum(), np.zeros(4)] for w in (A_WEIGHTS, B_WEIGHTS))
    A, B = squares(X), squares(Y)
    far = A.copy()
    far[8:], far[:, 8:] = 1e6, np.inf
    res, P = solve(far, B, 0.2, a, b)
    assert_is_stationary(res, P[:8, :8], A[:8, :8], B[:8, :8], a[:8], b[:8], 0.2)


def test_traced_faults_have_their_statuses():
    A, B = squares(X), squares(Y)
    for bad in ({"alpha": 1.5}, {"a": -UNIFORM}, {"reg": 0}, {"A": np.where(A > 3, np.inf, A)}):
        res, P = solve(**({"A": A, "B": B, "reg": 0.1} | bad))
        assert res.status == Status.INVALID_INPUT and np.isnan([res.value, P[0, 0]]).all(), bad
    banned = np.where(np.arange(M) > 0, NO_FUSED, np.inf)
    assert solve(A, B, 0.1, fused=banned, alpha=0.5)[0].status == Status.INFEASIBLE
    short, _ = solve(A, B, 0.1, max_iter=2)
    assert short.status == Status.MAX_ITER and 1e-3 < short.error < 2.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost_x": costs.dense(np.ones((3, 4)))}, "cost_x has shape .* must be square"),
        ({"fused": costs.dense(np.ones((4, 3)))}, r"fused has shape \(4, 3\)"),
        ({"fused": costs.dense(np.ones((3, 4))), "alpha": 1.2}, "alpha must be from 0 to 1"),
        ({"reg": 0}, "reg must be positive"),
        ({"init": np.ones((4, 3))}, "init has shape"),
        ({"init": -np.ones((3, 4))}, "init has a negative mass"),
        ({"a": [1, 1, 1]}, "equal totals"),
        ({"a": [1, 1, 1], "mass": 1.5}, "mass is 1.5, but can be at most the smaller total, 1"),
        ({"mass": 0.5, "unbalanced": 1}, "Pass one of them"),
        ({"unbalanced": (0, 0)}, "one side free"),
        ({"unbalanced": (np.inf, -1)}, "unbalanced must be non-negative"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"cost_x": costs.grid(3), "cost_y": costs.grid(4), "reg": 1} | change
    with pytest.raises(ValueError, match=message):
        jaxot.gromov_wasserstein(**arguments)


def test_integer_structures_a_disconnected_graph_and_pickles(default_config):
    hops = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    res = jaxot.gromov_wasserstein(costs.graph(np.eye(5, k=1)), costs.dense(hops), reg=0.5)
    res, weights = pickle.loads(pickle.dumps(res)), np.full(5, 0.2)
    assert_is_stationary(res, np.float64(res.plan.todense()), hops, hops, weights, weights, 0.5)
    with pytest.raises(ValueError, match=r"cost_x has an infinite entry.*disconnected.*radius"):
        jaxot.gromov_wasserstein(costs.graph(np.eye(5, k=2)), costs.dense(hops), reg=0.5)


def dense_structures(x, y, z):
    """A directed structure, and a fused cost, as matrices."""
    A = jnp.square(x[:, None] - 0.9 * x[None] - 0.1).sum(2)
    return costs.dense(A), costs.points(y, y, p=1), costs.dense(z[0] @ z[1].T)


BUILDERS = {
    "clouds": lambda x, y, z: (costs.points(x, x), costs.points(y, 0.9 * y), costs.points(*z)),
    "sum": lambda x, y, z: (costs.points(x, x), costs.points(y, y), costs.points(*z, p=1)),
    "matrices": dense_structures,
}
MATRICES = {
    "clouds": lambda x, y, z: (squares(x), squares(y, 0.9 * y), squares(*z)),
    "sum": lambda x, y, z: (squares(x), squares(y), oracles.distances(*z)),
    "matrices": lambda x, y, z: (squares(x, 0.9 * x + 0.1), oracles.distances(y, y), z[0] @ z[1].T),
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), [("clouds", None), ("sum", 3.0), ("matrices", 2.0)])
def test_every_member_has_its_derivative(kind, rho):
    """In the structures, the fused cost, the weights, alpha and reg. Totals are not 1."""
    point = X, Y, FEATURES, 1.5 * A_WEIGHTS, (1.5 if rho is None else 0.8) * B_WEIGHTS, 0.6, 0.4
    rng, probe = np.random.default_rng(1), np.cos(np.arange(N * M) ** 2).reshape(N, M)
    change = [0.3 * rng.normal(size=np.shape(x)) * np.abs(x).mean() for x in point]
    change[4] += (change[3].sum() - change[4].sum()) / M

    def members(x, y, z, a, b, alpha, reg):
        *structures, fused = BUILDERS[kind](x, y, z)
        options = {"fused": fused, "alpha": alpha, "unbalanced": rho, "tol": 1e-10}
        res = jaxot.gromov_wasserstein(*structures, a, b, reg=reg, **options)
        P = res.plan.todense()
        return jnp.stack([res.value, res.distortion + (P * probe).sum()]), (res, P)

    @jax.jit
    def program(*point):
        _, pull_back, found = jax.vjp(members, *point, has_aux=True)
        return pull_back(np.array([1.0, 0.3])), found

    gradient, (res, P) = jax.device_get(program(*point))

    def by_oracle(step):
        *inputs, a, b, alpha, reg = (x + step * dx for x, dx in zip(point, change, strict=True))
        A, B, fused = MATRICES[kind](*inputs)
        found = oracles.gromov(A, B, P, a, b, reg, fused, alpha, rho)
        return found.value + 0.3 * (found.distortion + (found.plan * probe).sum())

    assert res.converged
    assert_allclose(res.value + 0.3 * (res.distortion + (P * probe).sum()), by_oracle(0), atol=1e-7)
    slope = sum(map(np.vdot, gradient, change))
    assert_allclose(slope, (by_oracle(1e-5) - by_oracle(-1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_masked_batch_on_tiles_from_a_plan(small_tiles, default_config):
    """Padding holds NaN, and the last element is invalid."""
    rng, n = np.random.default_rng(0), 34
    x, y = np.float32(rng.normal(size=(n, 2)) * [1, 0.5]), np.float32(rng.normal(size=(n, 2)))
    sizes, regs = np.array([n, 20, n]), np.float32([0.3, 0.3, -1])

    def run(size, reg):
        keep = jnp.arange(n) < size
        padded = jnp.where(keep[:, None], x, jnp.nan)
        structures = costs.points(padded, padded, mask=(keep, keep)), costs.points(y, y)
        init = jaxot.sinkhorn(costs.dense(squares(x, y)), reg=1, accelerate=False).plan
        res = jaxot.gromov_wasserstein(*structures, reg=reg, init=init)
        return res, res.plan.todense()

    results, plans = jax.device_get(jax.jit(jax.vmap(run))(sizes, regs))
    assert results.status[2] == Status.INVALID_INPUT and not plans[1, 20:].any()
    for k, size in enumerate(sizes[:2]):
        res, weights = jax.tree.map(lambda z, k=k: z[k], results), np.full(size, 1 / size)
        A, P = squares(x[:size]), np.float64(plans[k, :size])
        assert_is_stationary(res, P, A, squares(y), weights, np.full(n, 1 / n), 0.3)


@pytest.mark.slow
def test_memory_is_linear_for_a_grid_against_cosines_with_a_fused_cost(default_config):
    n, grid = 150 * 160, costs.grid((150, 160))

    def loss(y, features):
        fused = costs.points(features, y)
        res = jaxot.gromov_wasserstein(grid, costs.cosine(y, y), reg=1, fused=fused)
        return res.value + res.plan.project(y).sum()

    points = jax.ShapeDtypeStruct((n, 3), np.float32)
    assert largest_array(jax.jit(jax.grad(loss)).lower(points, points).as_text()) < n * n / 50


def test_equal_clouds_with_different_derivatives_are_not_taken_for_one():
    seen = []

    def probe(x):
        seen.extend(costs.points(x, y)._has_one_cloud() for y in (x, X, jax.lax.stop_gradient(x)))
        return x.sum()

    jax.grad(probe)(jnp.asarray(X))
    assert seen == [True, False, False]


@pytest.mark.slow
def test_unbalanced_clouds_with_a_weightless_outlier_and_any_alpha_in_any_units(default_config):
    @jax.jit
    def run(x, y, z, a, alpha, reg):
        structures, fused = (costs.points(x, x), costs.points(y, y)), costs.points(*z)
        res = jaxot.gromov_wasserstein(
            *structures, a, reg=reg, fused=fused, alpha=alpha, unbalanced=9 * reg
        )
        return res, res.plan.todense()

    x, a = np.r_[X[:-1], [[300, 0]]], np.r_[A_WEIGHTS[:-1], 0]
    for unit, alpha in [(1, 0.5), (1e-3, 0.5), (1e-3, 0), (1e2, 1)]:
        z, reg = unit**2 * FEATURES, 0.3 * unit**4
        res, P = jax.device_get(run(*map(np.float32, (unit * x, 2 * unit * Y, z, a, alpha, reg))))
        A, B, fused = squares(unit * x[:-1]), squares(2 * unit * Y), squares(*z)[:-1]
        assert_is_stationary(
            res, np.float64(P[:-1]), A, B, a[:-1], UNIFORM, reg, fused, alpha, 9 * reg
        )
