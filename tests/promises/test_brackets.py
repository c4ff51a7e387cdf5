"""The bracket holds for the numbers that the caller passed, and is narrow enough to be of use."""

import exact
import jax
import numpy as np
import oracles
import pytest
import scipy.optimize
from problems import slow

import jaxot
from jaxot import Status, costs

pytestmark = [
    pytest.mark.usefixtures("default_config"),
    pytest.mark.filterwarnings("ignore::jaxot.ConvergenceWarning"),
]


def bracket(build, *inputs, jit, accuracy=1e-3, **options):
    """Under `jit`, only the `inputs` are traced. What `build` closes over keeps its digits."""

    def solve(*inputs):
        res = jaxot.approx_ot(build(*inputs), relative_accuracy=accuracy, **options)
        return res.lower_bound, res.value, res.status

    lower, upper, status = (jax.jit(solve) if jit else solve)(*inputs)
    return float(lower), float(upper), Status(int(status))


def assert_true(found, optimum, accuracy=1e-3):
    """The bracket holds. It is as narrow as was asked, or its status blames the dtype."""
    lower, upper, status = found
    assert 0 <= lower <= optimum <= upper, (found, float(optimum))
    assert status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert status == Status.PRECISION_LIMIT or upper - lower <= accuracy * upper


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_a_short_move_between_far_timestamps(jit):
    t = 1.7e9 + np.array([0, 1e8])
    assert_true(bracket(lambda: costs.points(t, t + np.array([3, 0]), p=1), jit=jit), 1.5)


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_a_function_of_timestamps(jit):
    t = 1.7e9 + np.array([0.0, 100, 200])
    assert_true(bracket(lambda: costs.pairwise(lambda p, q: abs(p - q), t, t + 20), jit=jit), 20)


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_angles_on_either_side_of_the_seam(jit):
    x, y = np.float32([0.004, 0.007]), np.float32([359.998, 359.995])
    found = bracket(lambda x, y: costs.points(x, y, p=1, period=360.0), x, y, jit=jit)
    assert_true(found, exact.optimum(exact.distances(x, y, 1, 360)))


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.slow
def test_many_features_whose_roundings_add_up(jit):
    rng = np.random.default_rng(0)
    bits = rng.random((8, 512)) < 0.5
    x, y = (np.float32(0.3 * z) for z in (bits, bits ^ (rng.random(bits.shape) < 0.01)))
    for accuracy in [1e-3] if jit else [1e-3, 1e-4]:
        found = bracket(costs.points, x, y, jit=jit, accuracy=accuracy)
        assert_true(found, exact.optimum(exact.distances(x, y)), accuracy)


@pytest.mark.parametrize("jit", [False, slow(True)])
def test_a_large_power(jit):
    x, y = np.float32([[0.04, 0.73, 0.61]]), np.float32([[0.03, 0.72, 0.02]])
    found = bracket(lambda x, y: costs.points(x, y, p=8), x, y, jit=jit)
    assert_true(found, exact.optimum(exact.distances(x, y, 8)))
    assert found[2] == Status.CONVERGED


@pytest.mark.parametrize(("d", "jit"), [slow(10, False), slow(3, True), (2, False)])
def test_asking_for_more_never_gives_less(d, jit):
    clouds = np.random.default_rng(0).normal(size=(2, 200, d)) + 30 * (np.arange(200) % 2)[:, None]
    x, y = np.float32(clouds)

    def solve(x, y, accuracy):
        res = jaxot.approx_ot(costs.points(x, y), relative_accuracy=accuracy)
        return res.lower_bound, res.value

    solve = jax.jit(solve) if jit else solve
    C = oracles.distances(np.float64(x), np.float64(y)) ** 2
    optimum, widths = C[scipy.optimize.linear_sum_assignment(C)].mean(), []
    for accuracy in (1e-2, 1e-3, 1e-4):
        lower, upper = map(float, solve(x, y, accuracy))
        assert lower <= optimum <= upper
        widths.append(upper - lower)
    assert widths[2] <= widths[1] <= widths[0] < 0.1 * optimum, widths


def test_a_line_is_solved_exactly_far_from_the_origin():
    t = 1.7e9 + np.linspace(0, 1e7, 50)
    lower, upper, _ = bracket(lambda: costs.points(t, t + 30), jit=False)
    assert 0.99 * 900 < lower <= exact.optimum(exact.distances(t, t + 30)) <= upper < 1.01 * 900


@pytest.mark.slow
def test_a_cost_that_is_never_negative_has_no_negative_bound_under_jit():
    t = 1.7e9 + np.linspace(0, 1e7, 50)
    lower, upper, _ = bracket(lambda: costs.points(t, t + 30), jit=True, max_iter=2000)
    assert 0 <= lower <= exact.optimum(exact.distances(t, t + 30)) <= upper


@pytest.mark.parametrize("jit", [False, slow(True)])
@pytest.mark.parametrize(("x64", "mass"), [(True, None), (False, 0.5)])
def test_a_few_forbidden_pairs_leave_an_upper_bound(x64, mass, jit):
    rng = np.random.default_rng(1)
    C = rng.random((30, 30))
    C[rng.random((30, 30)) < 0.05] = np.inf
    C = np.float32(C) if jit and not x64 else C  # as jit would round it
    with jax.enable_x64(x64):
        found = bracket(costs.dense, C, jit=jit, mass=mass)
    assert_true(found, exact.optimum(exact.matrix(C), mass=mass))
    assert found[2] == Status.CONVERGED
