"""The certificate on the caller's own float64 numbers, against exact fractions or POT."""

from fractions import Fraction

import numpy as np
import oracles
import ot
import pytest

from jaxot import Status
from jaxot._multiscale.cells import Measure
from jaxot._multiscale.certificate import CloudProblem, certify
from jaxot._multiscale.metric import Metric

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
TIMES = 1.7e9 + np.linspace(0, 1e7, 50)


def solve(x, y, a=None, b=None, *, p=2, period=None, relative=1e-3, dtype=np.float32, **more):
    x, y = (np.array(z, float).reshape(len(z), -1).T.copy() for z in (x, y))
    a, b = (np.ones(z.shape[1]) if w is None else np.array(w, float) for z, w in ((x, a), (y, b)))
    metric = Metric(p, period and np.full((len(x), 1), period))
    problem = CloudProblem(metric, Measure(x, a), Measure(y, b), **{"position_error": 0.0, **more})
    return certify(problem, lambda v: relative * v, 100_000, np.dtype(dtype), lambda *_: None)


def exact_costs(x, y, p, period=None):
    def cost(u, v):
        gap = abs(Fraction(u) - Fraction(v))
        return (min(gap % Fraction(period), -gap % Fraction(period)) if period else gap) ** p

    return np.array([[cost(u, v) for v in y] for u in x])


def assert_feasible(found, C):
    f, g = (np.array([Fraction(float(v)) for v in z]) for z in (found.f, found.g))
    assert (f[:, None] + g <= C).all()


def clusters(d):
    return np.random.default_rng(0).normal(size=(2, 200, d)) + 30 * (np.arange(200) % 2)[:, None]


@DTYPES
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("position_error", [0, 1e-14])
@pytest.mark.parametrize(
    ("x", "shift", "p"), [(TIMES, 30, 2), (1.7e9 + np.array([0, 1e8]), [3, 0], 1)]
)
def test_short_moves_between_far_points(x, shift, p, position_error, d, dtype):
    C = exact_costs(x, x + shift, p)
    points = (np.pad(z[:, None], ((0, 0), (0, d - 1))) for z in (x, x + shift))
    found = solve(*points, p=p, dtype=dtype, position_error=position_error * np.ptp(x))
    assert found.status == Status.CONVERGED
    assert 0.999 * found.value <= found.lower_bound <= C.trace() / len(x) <= found.value
    assert found.lower_bound <= found.f.mean(dtype=float) + found.g.mean(dtype=float)
    assert_feasible(found, C)


def test_on_a_line_the_potentials_fall_again_where_they_may():
    x = (1e3 * np.arange(3000)[:, None] + [0, 10]).ravel()  # each close pair forces a rise
    assert solve(x, x + 30, relative=1e-5).status == Status.CONVERGED


def test_a_line_with_ties_and_very_light_points():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x, y = (rng.normal(size=k) for k in rng.integers(1, 12, 2))
        a, b = (np.r_[1, rng.choice([1, 1, 2, 1e-16, 1e-17, 0], len(z) - 1)] for z in (x, y))
        found = solve(x, y, a, b, relative=1e-10, dtype=np.float64)
        optimum = ot.emd2_1d(x, y, a / a.sum(), b / b.sum())
        assert found.status == Status.CONVERGED
        assert found.lower_bound - 1e-14 <= optimum <= found.value + 1e-14
        assert_feasible(found, exact_costs(x, y, 2))


@pytest.mark.parametrize("p", [1, 2, 8])
@pytest.mark.parametrize("moved", [-1e-3, 1e-3])
def test_the_true_points_may_be_anywhere_within_the_position_error(moved, p):
    x, y = np.array([0, 0.1, 0.3]), np.array([1, 1.4, 1.5])
    found = solve(x, y, p=p, dtype=np.float64, position_error=1.0001e-3)
    C = exact_costs(x - moved, y + moved, p)
    assert 0.9 * found.value < found.lower_bound <= C.trace() / 3 <= found.value
    assert_feasible(found, C)


def test_points_that_were_rounded_together_are_not_equal():
    x = [0.0, 1.0]
    assert solve(x, x, position_error=1e-3).value >= 4e-6
    assert solve(x, x, position_error=1e-3, equal_means_equal=True).value == 0
    assert solve([-1e-20], [-3e-20], p=1, period=1.0).value >= 2e-20
    assert solve([-0.1, 0.25], [-0.1, -0.75], period=1.0).value == 0


@pytest.mark.parametrize(("p", "period"), [(200, None), (1, 360.0), (8, 0.7)])
def test_the_arithmetic_of_a_cost(p, period):
    for x, y in np.random.default_rng(0).normal(size=(30, 2, 1)):
        x, y = (x - 1e6 * period, y + 1e9 * period) if period else (x / 9, y / 9 + 1.5)
        found = solve(x, y, p=p, period=period, relative=1e-6, dtype=np.float64)
        C = exact_costs(x, y, p, period)
        assert found.status == Status.CONVERGED
        assert found.lower_bound <= C[0, 0] <= found.value
        assert_feasible(found, C)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("excess", [1e-12, 2.0**-53])
def test_a_little_mass_that_must_go_far(excess, d):
    x = np.pad([[0], [1e9]], ((0, 0), (0, d - 1)))
    b = [0.5 - excess, 0.5 + excess]
    found = solve(x, x + np.eye(d)[0], b=b)
    crossing = Fraction(b[1]) / sum(map(Fraction, b)) - Fraction(1, 2)
    assert 0 <= found.lower_bound <= 1 - crossing + crossing * (10**9 + 1) ** 2 <= found.value


def test_a_point_too_light_to_solve_for_is_still_paid_for():
    found = solve([0, 1e12], [0], a=[1, 1e-19])
    assert found.lower_bound <= 1e5 <= found.value


@DTYPES
@pytest.mark.parametrize("far", [1e9, 1e30, 1e300])
def test_points_without_weight_change_nothing(far, dtype):
    x, y = np.random.default_rng(0).random((2, 30, 2))
    weights, padding = np.r_[np.ones(29), 1e-20], far * np.array([[1, 0], [-1, 1]])
    plain = solve(x, y, weights, weights, dtype=dtype)
    x, y, weights = np.r_[x, padding], np.r_[y, padding[:1], -padding[1:]], np.r_[weights, 0, 0]
    padded = solve(x, y, weights, weights, dtype=dtype)
    assert padded.status == Status.CONVERGED
    assert (padded.lower_bound, padded.value) == (plain.lower_bound, plain.value)
    assert_feasible(padded, sum(exact_costs(u, v, 2) for u, v in zip(x.T, y.T, strict=True)))


def test_a_lower_bound_is_never_negative():
    found = solve([0, 1e9], [1e-3, 1e9], b=[0.5, 0.5 + 1e-12])
    assert found.status == Status.PRECISION_LIMIT
    assert found.lower_bound == 0
    assert not np.r_[found.f, found.g].any()


@pytest.mark.parametrize("d", [2, 3])
def test_more_accuracy_gives_no_wider_bracket(d):
    x, y = np.float32(clusters(d))
    optimum, widths = ot.emd2([], [], oracles.distances(np.float64(x), np.float64(y)) ** 2), []
    for relative in 10.0 ** -np.arange(2, 9):
        found = solve(x, y, relative=relative)
        assert found.lower_bound <= optimum <= found.value
        assert found.status == Status.CONVERGED or relative < 1e-5
        widths.append(found.value - found.lower_bound)
    assert widths == sorted(widths, reverse=True)


@pytest.mark.parametrize("d", [1, 2])
def test_units_do_not_matter(d):
    x, y = np.random.default_rng(0).normal(size=(2, 60, d))
    plain = solve(x, y)
    for unit in (1e-15, 1e12):
        found = solve(unit * x, unit * y)
        assert found.status == Status.CONVERGED
        bracket = np.array([found.lower_bound, found.value]) / unit**2
        assert bracket == pytest.approx([plain.lower_bound, plain.value], rel=1e-5)


def test_an_optimum_below_the_dtype_is_not_certified():
    found = solve([0.0], [1e-30])
    assert found.status == Status.PRECISION_LIMIT
    assert np.float32(found.value) > 0 == found.lower_bound


def test_weights_that_were_rounded_together_are_not_equal():
    assert solve([0, 0, 1], [0, 1], [1, 1e-20, 1], [1, 1]).value >= 2.4e-21
    assert solve([0, 1e150], [0], [1e10, 1e-315], [1], dtype=np.float64).value >= 9e-26
    assert solve([0, 0, 1], [1, 0], [1, 1, 2], [3, 3]).value == 0


def test_the_mass_may_take_the_optimum_out_of_the_dtype():
    small, large = solve([0.0], [1e-10], mass=1e-30), solve([0.0], [1e10], mass=1e30)
    assert small.status == large.status == Status.PRECISION_LIMIT
    assert small.lower_bound == 0 < np.float32(small.value)
    assert np.float32(large.lower_bound) < np.inf == large.value


def test_repeated_points_on_a_line_leave_no_more_mass_unmoved():
    x = TIMES.repeat(np.random.default_rng(0).integers(1, 200, 50))
    found = solve(x, x + 30)
    assert found.status == Status.CONVERGED
    assert found.lower_bound <= 900 <= found.value


def test_a_far_pair_of_outliers_does_not_end_the_solve_on_coarse_cells():
    x, y = np.random.default_rng(0).random((2, 1000, 2))
    x[0] = y[0] = 1e4
    found = solve(x, y)
    optimum = 0.999 * ot.emd2([], [], oracles.distances(x[1:], y[1:]) ** 2)
    assert found.status == Status.CONVERGED
    assert found.lower_bound <= optimum <= found.value
