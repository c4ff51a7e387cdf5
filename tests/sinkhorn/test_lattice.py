"""The lattice, forced on small clouds, against dense float64. `--problems 2000` is a campaign."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import hard_clouds
from scipy.special import logsumexp, softmax
from sizes import SMALL_LATTICE

import jaxot
from jaxot._operators.energy import Scale
from jaxot._platforms.choice import on_platform, platform

pytestmark = pytest.mark.usefixtures("default_config")

N, M, TOL = 75, 110, 1e-3
KINDS = [
    "plain",
    "clusters",
    "outliers",
    "duplicates",
    "zeros",
    "masks",
    "tiny",
    "far",
    "lopsided",
    "thin",
]


@pytest.fixture(autouse=True)
def small_lattice():
    with on_platform(SMALL_LATTICE(platform())):
        yield


def on_lattice(x, y, frames, bits, accuracy):
    cost = jaxot.costs.points(x, y)
    matrix = cost._checked(x.dtype, cost._usable).matrix
    return matrix.on_lattice(Scale(0 * bits, bits), frames, accuracy)


@jax.jit
def entries(*arguments):
    K = on_lattice(*arguments)
    return jax.lax.map(K.times, jnp.eye(len(arguments[1]), dtype=np.float32)).T, K.lattice


def in_frames(x, y, bits):
    """Frames that put each row's and each column's largest entry near 1, and that kernel."""
    energies = bits * oracles.distances(np.float64(x), np.float64(y)) ** 2
    G = np.rint(energies.min(0))
    F = np.rint((energies - G).min(1))
    return (np.int32(F), np.int32(G)), 2 ** (F[:, None] + G - energies)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_every_entry_keeps_to_the_bound_and_a_smaller_accuracy_gets_a_finer_lattice(d):
    rng, steps = np.random.default_rng(d), []
    x, y = np.float32(rng.random((20, d))), np.float32(rng.random((17, d)) + 0.5)
    x[0] += 30  # which would take thousands of blocks if it were on the lattice
    frames, K = in_frames(x, y, 20)
    for accuracy in (1e-3, 1e-5):
        found, lattice = entries(x, y, frames, np.float32(20), np.float32(accuracy))
        errors = (np.abs(found - K) / (K + 2.0**-26 / accuracy))[1:]
        assert lattice.is_sound and errors.max() <= accuracy + 2e-5  # with the costs' rounding
        assert errors.max() > accuracy / 100
        assert_allclose(found[0], K[0], rtol=2e-2, atol=1e-30)
        steps.append(lattice.step)
    assert steps[1] < steps[0]


def test_a_block_whose_terms_could_underflow_is_made_smaller():
    """All the columns are near one point, so their terms fall steeply from it on every side."""
    rng, steps = np.random.default_rng(0), []
    x, y = np.float32(rng.choice([-1, 1], (20, 3)) * 0.5), np.float32(rng.random((17, 3)) / 100)
    x[:4] *= 0.1
    for bits in (10, 300):
        frames, K = in_frames(x, y, bits)
        found, lattice = entries(x, y, frames, np.float32(bits), np.float32(1e-3))
        assert lattice.is_sound and (np.abs(found - K) <= 1e-3 * K + 2.0**-26).all()
        steps.append(lattice.step)
    assert steps[1] < steps[0]


def test_each_element_of_a_batch_has_a_lattice_of_its_own():
    x, frames = np.float32(np.linspace(0, 1, 20))[:, None], (np.zeros(20, np.int32),) * 2
    all_bits = np.float32([1, 400])
    found, lattices = jax.vmap(lambda bits: entries(x, x, frames, bits, 0 * bits))(all_bits)
    assert lattices.is_sound.all() and lattices.listed[0] < lattices.listed[1]
    assert_allclose(found, 2.0 ** -(all_bits[:, None, None] * (x - x.T) ** 2), atol=2e-5)


def test_the_lattice_is_taken_only_while_it_is_the_cheaper(shrink):
    shrink(pairs_per_block_visit=(1, 1, 1))  # a pass is then as long as ten blocks
    x = np.float32(np.linspace(0, 1, 20))[:, None]
    frames = (np.zeros(20, np.int32),) * 2
    is_taken = jax.jit(lambda bits: on_lattice(x, x, frames, bits, 0 * bits).lattice.is_sound)
    assert is_taken(np.float32(100)) and not is_taken(np.float32(2000))


@pytest.mark.slow
def test_a_sharded_cost_and_its_gradient():
    rng, reg, mesh = np.random.default_rng(0), 0.1, jax.make_mesh((4,), ("x",))
    x, y, w = np.float32(rng.random((54, 2))), np.float32(rng.random((54, 2))), np.full(54, 1 / 54)

    def loss(x):
        return jaxot.sinkhorn(jaxot.costs.points(x, y).shard(mesh, "x"), reg=reg, tol=1e-5).value

    value, gradient = jax.jit(jax.value_and_grad(loss))(x)
    expected = oracles.sinkhorn(oracles.distances(x, y) ** 2, w, w, reg)
    assert value == pytest.approx(expected.value, rel=1e-4)
    assert_allclose(gradient, 2 * (w[:, None] * x - expected.plan @ y), atol=1e-6)


def hard_problem(seed, d):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    x, y, a, b = hard_clouds(rng, kind, N, M)
    x, y = (np.c_[z, np.sin(z.prod(1))][:, :d] for z in (x, y))
    keep = [np.ones(N, bool), np.ones(M, bool)]
    if kind == "masks":
        keep = [np.arange(size) < rng.integers(1, size) for size in (N, M)]
    elif kind == "far":
        x, y = x + 1000, y + 1000 + rng.normal(size=d) * 10
    elif kind == "lopsided":
        y *= 10 ** rng.uniform(-3, -1)
    elif kind == "thin":
        x, y = (z * 10.0 ** (-3 * np.arange(d)) for z in (x, y))
    a, b = a * keep[0], b * keep[1]
    x, y, a, b = (np.float32(z) for z in (x, y, a / a.sum(), b / b.sum()))
    spread = sum(np.median(((z - np.median(z, 0)) ** 2).sum(1)) for z in (x, y))
    return x, y, tuple(keep), a, b, np.float32(10 ** rng.uniform(-1.7, 0) * (spread + 0.1))


@jax.jit
def solve(x, y, keep, a, b, reg):
    def value(x):
        cost = jaxot.costs.points(jnp.where(keep[0][:, None], x, np.nan), y, mask=keep)
        sol = jaxot.sinkhorn(cost, a, b, reg=reg, tol=TOL)
        kernel = sol.plan._coupling.kernel
        matrix = cost._checked(x.dtype, (a > 0, b > 0)).matrix
        lattice = matrix.on_lattice(kernel.scale, kernel.frames, 0 * reg).lattice
        return sol.value, (
            sol.status,
            sol.error,
            sol.transport_cost,
            sol.f,
            sol.g,
            lattice.is_sound,
        )

    return jax.value_and_grad(value, has_aux=True)(x)


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_solve_is_that_of_the_true_kernel(d, request):
    count = request.config.getoption("--problems") or (40 if d == 2 else 0)
    if not count:
        pytest.skip("only a campaign solves in every dimension")
    failures, on_a_lattice = [], 0
    for seed in range(count):
        arguments = hard_problem(seed, d)
        (value, (status, error, cost, f, g, is_sound)), gradient = jax.device_get(solve(*arguments))
        x, y, keep, a, b, reg, f, g = (
            np.float64(z) if k != 2 else z for k, z in enumerate((*arguments, f, g))
        )
        C = oracles.distances(x, y) ** 2
        with np.errstate(divide="ignore"):
            logs = np.log(b) + (f[:, None] + g - C) / reg
            P = np.exp(np.log(a)[:, None] + logs)
        live = np.ix_(a > 0, b > 0)
        exact = oracles.sinkhorn(C[live], a[a > 0], b[b > 0], reg, tol=1e-6).value
        rounding = 1e-5 + 1e-6 * (a @ np.abs(f) + b @ np.abs(g)) / reg  # of f and g themselves
        by_row = TOL + 1e-6 * (np.abs(f) + softmax(logs, 1) @ np.abs(g)) / reg
        # Every point with weight, however light or far, has its own gradient right.
        has_mass = a > 1e-24  # the gradient of a lighter one nears the end of float32
        moves = gradient[has_mass] / (2 * a[has_mass, None]) - (x - softmax(logs, 1) @ y)[has_mass]
        reach = np.sqrt((softmax(logs, 1) * C).sum(1) + reg)
        checks = [
            status == jaxot.Status.CONVERGED or rounding > TOL,
            np.abs(P.sum(1) - a).sum() + np.abs(P.sum(0) - b).sum() <= error + rounding,
            abs(value - exact) <= TOL * (abs(exact) + reg),
            abs(cost - (P * C).sum()) <= (by_row - 0.8 * TOL) @ (P * C).sum(1),
            (np.abs(logsumexp(logs, 1)) <= by_row)[keep[0]].all(),
            (np.linalg.norm(moves, axis=1) <= (by_row * reach)[has_mass]).all(),
        ]
        on_a_lattice += is_sound
        if not all(checks):
            failures.append((seed, KINDS[seed % len(KINDS)], int(status), bool(is_sound), checks))
    assert not failures
    assert on_a_lattice > count / 2
