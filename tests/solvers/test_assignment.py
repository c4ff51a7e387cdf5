"""The assignment, against SciPy. `--problems 10000` makes the seeded test a campaign."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import largest_array
from scipy.optimize import linear_sum_assignment

import jaxot
from jaxot import Status, costs
from jaxot._assignment import paths
from jaxot._assignment.extended import ExtendedFloat
from jaxot._platforms.choice import platform

pytestmark = pytest.mark.usefixtures("default_config")

WARMED = platform().fewest_warmed_rows
SHAPES = (WARMED, WARMED), (9, 31), (40, 26), (WARMED - 1, WARMED - 1)
KINDS = [
    "uniform",
    "points",
    "integers",
    "equal",
    "duplicates",
    "outer",
    "bans",
    "forbids",
    "scores",
    "decades",
    "powers",
    "few values",
    "bans to pay",
]
BAN = 1e9


@jax.jit
def solve(C, keep_rows=None, keep_cols=None):
    return jaxot.assignment(costs.dense(C), mask=(keep_rows, keep_cols))


def seeded(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n, m = SHAPES[seed // len(KINDS) % len(SHAPES)]
    x, y, C = rng.normal(size=(n, 2)), rng.normal(size=(m, 2)) + rng.normal(), rng.random((n, m))
    C = {
        "uniform": C * 10 ** rng.uniform(-12, 12),
        "points": oracles.distances(x, y) ** rng.choice([1, 2]),
        "integers": rng.integers(rng.integers(2, 6), size=(n, m)),
        "equal": np.full((n, m), rng.normal()),
        "duplicates": oracles.distances(x[rng.integers(4, size=n)], x[rng.integers(6, size=m)]),
        "outer": np.outer(np.arange(n), np.arange(m)),
        "bans": np.where(rng.random((n, m)) < rng.uniform(0.1, 0.97), BAN, C),
        "forbids": np.where(rng.random((n, m)) < rng.uniform(0.1, 0.97), np.inf, C),
        "scores": -(x @ y.T) - 5,
        "decades": 10 ** (16 * C - 8),
        "powers": oracles.distances(x, y) ** 16,
        "few values": rng.choice(rng.normal(size=rng.integers(2, 101)), (n, m)),
        "bans to pay": np.where(oracles.distances(x, y) < rng.uniform(0.1, 1), C, BAN),
    }[kind]
    keep = [rng.random(size) < (rng.random() if rng.random() < 0.3 else 1) for size in (n, m)]
    return np.float32(C), *keep


def faults(res, C, keep_rows, keep_cols):
    """The names of the checks that a result fails."""
    kept = np.float64(C)[np.ix_(keep_rows, keep_cols)]
    # Beside costs of up to 1, a ban of 100 has the same optimum, and leaves SciPy all its digits.
    mild = np.where(C == BAN, 100, np.float64(C)) if (C[C != BAN] <= 1).all() else np.float64(C)
    try:
        best = linear_sum_assignment(mild[np.ix_(keep_rows, keep_cols)])
    except ValueError:
        return [] if res.status == Status.INFEASIBLE and res.value == np.inf else ["infeasible"]
    rows = np.flatnonzero(res.col_of_row >= 0)
    cols, f, g = res.col_of_row[rows], np.float64(res.f), np.float64(res.g)
    matched = kept[best]
    optimum, rounding = matched.sum(), 2e-6 * np.abs(matched).sum()
    excess = math.fsum([*np.float64(C)[rows, cols], *-matched])
    checks = {
        "converged": res.converged,
        "count": len(set(cols)) == len(rows) == len(matched) == (res.row_of_col >= 0).sum(),
        "inverse": (res.row_of_col[cols] == rows).all(),
        "kept": keep_rows[rows].all() and keep_cols[cols].all(),
        "optimal": excess <= 2e-6 * np.abs(matched[matched != BAN]).sum(),
        "value": abs(res.value - optimum) <= rounding,
        "feasible": (f[keep_rows, None] + g[keep_cols] <= kept).all(),
        "spare": kept.shape[0] == kept.shape[1] or (f, g)[kept.shape[0] < kept.shape[1]].max() <= 0,
        "proof": res.lower_bound <= f.sum() + g.sum() <= optimum,
        "tight": optimum - res.lower_bound <= 1e-3 * np.abs(matched).sum(),
    }
    return [name for name, holds in checks.items() if not holds]


def faults_of(C):
    problem = np.float32(C), *(np.ones(size, bool) for size in np.shape(C))
    return faults(jax.device_get(solve(*problem)), *problem)


def test_it_agrees_with_scipy(request):
    failures = []
    for seed in range(request.config.getoption("--problems") or 540):
        problem = seeded(seed)
        if found := faults(jax.device_get(solve(*problem)), *problem):
            failures.append((seed, KINDS[seed % len(KINDS)], found))
    assert not failures, (len(failures), failures[:12])


def test_a_warm_start_from_far_larger_costs_loses_no_digits():
    x, noise = np.random.default_rng(12).normal(size=(2, 120, 2))
    assert not faults_of(
        np.minimum(np.expm1(oracles.distances(x, x[::-1] + 1e-3 * noise) ** 2), 1e29)
    )
    assert not faults_of(10 ** np.random.default_rng(0).uniform(-8, 8, (65, 65)))


def tracked(seed):
    """Costs in [0, 1], and the pairs that are allowed, which leave some rows without a partner."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, WARMED - 1, 2))
    return np.float32(rng.random((len(x), len(y)))), oracles.distances(x, y) < 0.5


def solved_with(C):
    """The status, and the matched pairs as indices."""
    res = solve(np.float32(C), *(np.ones(size, bool) for size in C.shape))
    return res.status, (np.arange(len(C)), np.asarray(res.col_of_row))


@pytest.mark.parametrize("ban", [1e6, 1e9, 1e20, 1e29])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ban_that_is_paid_leaves_the_other_pairs_optimal(ban, sign):
    for seed in range(10):
        C, is_allowed = tracked(seed)
        mild = np.where(is_allowed, sign * np.float64(C), 100)
        best = linear_sum_assignment(mild)
        status, pairs = solved_with(np.where(is_allowed, sign * C, ban))
        assert not is_allowed[best].all() and status == Status.CONVERGED
        assert_allclose(mild[pairs].sum(), mild[best].sum(), rtol=0, atol=1e-5)


def test_a_far_point_leaves_the_other_pairs_optimal():
    run = jax.jit(lambda x, y: jaxot.assignment(costs.points(x, y, p=1)))
    for seed in range(10):
        # On a line, and on a lattice, so that float32 holds each distance exactly.
        x, y = np.random.default_rng(seed).integers(64, size=(2, 12)) / 64
        x[0] = y[0] = 0
        x[1], y[1] = -(2.0**24), 2.0**24
        res = run(np.float32(x), np.float32(y))
        C = np.float64(abs(np.float32(x)[:, None] - np.float32(y)))
        assert res.converged
        assert C[np.arange(12), res.col_of_row].sum() == C[linear_sum_assignment(C)].sum()


def test_bans_of_two_sizes_are_resolved_or_flagged():
    statuses = set()
    for seed in range(10):
        C, is_allowed = tracked(seed)
        level = np.where(is_allowed, 0, 1)
        level[:30, 25:] = 2  # so five of these rows pay the higher ban
        mild = np.choose(level, [np.float64(C), 1e2, 1e4])
        status, pairs = solved_with(np.choose(level, [C, 1e12, 1e24]))
        is_optimal = mild[pairs].sum() <= mild[linear_sum_assignment(mild)].sum() + 1e-5
        assert is_optimal or status == Status.PRECISION_LIMIT
        statuses.add(int(status))
    assert Status.PRECISION_LIMIT in statuses


def test_one_tiny_matched_cost_is_no_reason_to_give_up():
    for seed in range(10):
        C, _ = tracked(seed)
        C[:, ::2] = C[:, 1::2]  # every cost recurs, as a ban does
        C[0, 0] = 1e-20
        assert not faults_of(C)


@pytest.mark.parametrize("shape", SHAPES)
def test_equal_costs_give_the_identity(shape):
    res = solve(np.full(shape, np.float32(0.7)), *(np.ones(size, bool) for size in shape))
    assert_array_equal(res.col_of_row[: min(shape)], np.arange(min(shape)))
    assert res.converged and res.n_iter == 0


def test_few_values_keep_their_ties_and_many_get_a_warm_start():
    """Searches through broken ties are long. Kept, they leave whole numbers for potentials."""
    rng, keep = np.random.default_rng(0), np.ones(WARMED, bool)
    for count in (2, 10, 100, 10_000):
        g = solve(np.float32(rng.integers(count, size=(WARMED, WARMED))), keep, keep).g
        assert np.allclose(g, np.round(g), rtol=0, atol=1e-3) == (count <= 100)


def test_on_a_tie_the_search_takes_a_free_column_and_so_ends_at_once():
    distances, row_of_col = jnp.float32([-0.0, 1, 1, 1, 2]), jnp.int32([0, 1, 2, -1, -1])
    assert paths._nearest(ExtendedFloat(distances), row_of_col) == 3


def test_a_batch_has_a_status_for_each_element_and_a_gradient():
    nan, inf = np.nan, np.inf
    batch = np.float32(
        [
            [[1, 5], [2, 9]],
            [[nan, 1], [1, 1]],
            [[1, inf], [2, inf]],
            [[inf, inf], [1, 2]],
            [[inf, inf], [inf, inf]],
            [[1, 2], [3, 4]],  # no column is kept
            [[3, nan], [2, nan]],  # NaN in the padding
        ]
    )
    keep = np.ones((7, 2), bool)
    keep[5], keep[6, 1] = False, False

    def total(batch):
        res = jax.vmap(solve, (0, None, 0))(batch, None, keep)
        return jnp.where(res.converged, res.value, 0).sum(), res

    gradient, res = jax.jit(jax.grad(total, has_aux=True))(batch)
    assert_array_equal(res.status, [0, Status.INVALID_INPUT, *[Status.INFEASIBLE] * 3, 0, 0])
    assert_array_equal(res.value, [7, nan, inf, inf, inf, 0, 2])
    assert_array_equal(res.col_of_row, [[1, 0], *[[-1, -1]] * 5, [-1, 0]])
    assert_array_equal(gradient, np.asarray(res.col_of_row)[..., None] == np.arange(2))
    assert res.col_of_row.dtype == res.row_of_col.dtype == np.int32 and res.lower_bound[5] == 0


def test_elements_with_different_numbers_of_free_rows_each_get_their_optimum():
    problems = [seeded(len(KINDS) + k) for k in range(len(KINDS))]
    results = jax.device_get(jax.vmap(solve)(*map(np.stack, zip(*problems, strict=True))))
    assert len(set(results.n_iter)) > 2
    for k, problem in enumerate(problems):
        assert not faults(jax.tree.map(lambda x, k=k: x[k], results), *problem), KINDS[k]


def test_concrete_faults_are_named_and_results_pickle():
    with pytest.raises(ValueError, match="NaN"):
        jaxot.assignment(costs.dense([[np.nan, 1]]))
    with pytest.raises(ValueError, match=r"keep_cols has shape \(3,\)"):
        jaxot.assignment(costs.dense([[0, 1]]), mask=(None, np.ones(3, bool)))
    with pytest.raises(ValueError, match=r"y\[1\] is a zero vector"):
        jaxot.assignment(costs.cosine([[1, 0]], [[1, 1], [0, 0]]))
    with pytest.raises(ValueError, match=r"C has shape \(3, 0\).*pad that side and mask it"):
        costs.dense(np.zeros((3, 0)))
    blocked = costs.dense([[1, np.inf], [2, np.inf]])
    with pytest.warns(jaxot.ConvergenceWarning, match=r"INFEASIBLE: after.*no matching of min"):
        jaxot.assignment(blocked)
    with pytest.raises(jaxot.ConvergenceError, match="INFEASIBLE"):
        jaxot.assignment(blocked, throw=True)
    res = pickle.loads(pickle.dumps(jaxot.assignment(blocked, mask=([False, True], None))))
    assert res.converged and res.value == 2 and list(res.row_of_col) == [1, -1]


def test_near_copies_converge_and_what_rounding_hides_says_so():
    rng = np.random.default_rng(0)
    x, order = np.float32(rng.normal(size=(40, 2))), rng.permutation(40)
    run = jax.jit(lambda x, y: jaxot.assignment(costs.points(*(jnp.tile(z, 8) for z in (x, y)))))
    for jitter in (0, 1e-4):
        res = run(x, np.float32(x + jitter * rng.normal(size=x.shape))[order])
        assert res.converged and (np.asarray(res.row_of_col) == order).all()
    far = np.float32(x + 3e3 * (np.arange(40) % 2)[:, None])
    for lone in (0, 1e5):  # one point with no rival must not excuse the others' rounding
        far[0] += lone
        res = run(far, far[order] + np.float32(0.1))
        assert res.status == Status.PRECISION_LIMIT and res.lower_bound <= 40 * 16 * 0.0104


def test_masked_points_of_any_cost_may_be_nan():
    x, y, keep = np.float32([0, 2, 5]), np.float32([4, np.nan, 1.5]), np.array([True, False, True])
    for build in (costs.points, lambda x, y: costs.pairwise(lambda p, q: (p - q) ** 2, x, y)):
        res = jax.jit(lambda x, y, build=build: jaxot.assignment(build(x, y), mask=(None, keep)))(
            x, y
        )
        assert res.converged and res.value == 1.25


def test_the_hessian_is_that_of_the_matched_costs_and_the_potentials_have_none():
    def found(x):
        return jaxot.assignment(costs.points(x, [2.5, 0.5, 9], p=3))

    x = np.float32([0, 1])  # at 0.5 and 1.5 from their partners
    assert_allclose(jax.hessian(lambda x: found(x).value)(x), np.diag([3, 9]), 1e-5)
    assert np.isnan(jax.jvp(lambda x: found(x).f, (x,), (np.float32([1, -1]),))[1]).all()


def test_large_costs_are_not_formed_and_lower_for_accelerators():
    n, sparse = 160 * 150, costs.grid((160, 150), radius=2)

    def values(x):
        return [jaxot.assignment(cost).value for cost in (costs.points(x, x[3:] + 1), sparse)]

    traced = jax.jit(values).trace(jax.ShapeDtypeStruct((n, 3), np.float32))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert largest_array(text) < n * n / 50 and "callback" not in text


def test_a_batch_inside_shard_map():
    batch, mesh = (
        np.float32(np.random.default_rng(0).random((4, 5, 6))),
        jax.make_mesh((4,), ("x",)),
    )
    mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    found = jax.jit(mapped)(jax.device_put(batch, jax.NamedSharding(mesh, jax.P("x"))))
    assert_allclose(found.value, [C[linear_sum_assignment(C)].sum() for C in batch], rtol=1e-6)
