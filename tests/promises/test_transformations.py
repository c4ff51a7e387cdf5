"""JAX's transformations, devices and tools work on jaxot, in a user's float32."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose
from problems import slow

import jaxot
from jaxot import costs

pytestmark = pytest.mark.usefixtures("default_config")

AUTO, EXPLICIT = (jax.make_mesh((4,), ("x",), (x,)) for x in (AxisType.Auto, AxisType.Explicit))
X, Y = np.random.default_rng(0).random((2, 8, 2), np.float32)
UNIFORM = np.full(8, 1 / 8)
GAPS = oracles.distances(np.float64(X), np.float64(Y))


def entropic(C, reg=0.2):
    return oracles.sinkhorn(C, np.full(len(C), 1 / len(C)), np.ones(C.shape[1]), reg)


# Memory. The conformance suite reads the lowered text of every kind. This asks the compiler.


def value(x):
    return jaxot.sinkhorn(costs.points(x, x + 1), reg=0.1).value


def barycenter_gradient(x):
    def spread(x):
        histograms = jax.nn.softmax(x.T[:2])
        return jaxot.barycenter(costs.points(x, x), histograms, reg=0.1).histogram @ x[:, 0]

    return jax.grad(spread)(x)


def gradient_in_scan(x):
    def step(x, _):
        return x + 1, (jaxot.sinkhorn(costs.points(x, x + 1), reg=0.1).plan @ x[:, 0]) @ x[:, 1]

    return jax.grad(lambda x: jax.lax.scan(step, x, length=2)[1].sum())(x)


def second_derivative(x):
    return jax.grad(lambda x: (jax.grad(value)(x) ** 2).sum())(x)


@pytest.mark.parametrize("function", [barycenter_gradient, gradient_in_scan, second_derivative])
@pytest.mark.slow
def test_derivatives_on_a_full_cost_take_linear_memory(function):
    n = 24_000  # one n x n array takes 2.3 GB
    compiled = jax.jit(function).lower(jax.ShapeDtypeStruct((n, 3), np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8000 * n


# shard_map. The conformance suite has `sample`, `top_k` and `pairwise` inside it, on every kind.


@pytest.mark.parametrize("radius", [None, 2.5], ids=["full", "truncated"])
@pytest.mark.slow
def test_a_barycenter_inside_shard_map(radius):
    cost = costs.grid((9,), radius=radius)
    ends = np.eye(9)[[[k, k + 2] for k in range(4)]]

    def middle(ends):
        return jaxot.barycenter(cost, ends[0], reg=0.1).histogram[None]

    found = jax.jit(jax.shard_map(middle, mesh=AUTO, in_specs=jax.P("x"), out_specs=jax.P("x")))
    assert_allclose(found(ends), np.eye(9)[1:5], atol=0.01)


@pytest.mark.parametrize("jit", [False, slow(True)])
@pytest.mark.parametrize("radius", [None, 0.5], ids=["full", "truncated"])
@pytest.mark.parametrize("option", ["mask", "period"])
def test_sharded_points_under_an_explicit_mesh(option, radius, jit):
    keep, room = np.arange(8) < 6, {} if radius is None else {"radius": radius, "max_neighbors": 8}
    weights = keep / 6 if option == "mask" else UNIFORM

    def build(x, y, keep):
        given = {"mask": (keep, keep)} if option == "mask" else {"period": 0.9}
        return costs.points(x, y, **given, **room)

    def solve(x, y, keep):
        return jaxot.sinkhorn(build(x, y, keep), weights, weights, reg=0.2, tol=1e-5).value

    gaps = GAPS[:6, :6] if option == "mask" else oracles.distances(np.float64(X), Y, 0.9)
    C = np.minimum(gaps, radius or np.inf) ** 2
    with jax.set_mesh(EXPLICIT):
        inputs = jax.device_put((X, Y, keep), NamedSharding(EXPLICIT, jax.P("x")))
        if jit:
            assert_allclose(jax.jit(solve)(*inputs), entropic(C).value, rtol=1e-4)
        else:
            assert_allclose(np.asarray(build(*inputs).todense())[: len(C), : len(C)], C, atol=1e-6)


@pytest.mark.parametrize("mesh", [AUTO, EXPLICIT], ids=["auto", "explicit"])
@pytest.mark.slow
def test_a_sharded_batch_of_clouds_is_never_gathered(mesh):
    def distance(x, y):
        return jaxot.sinkhorn(costs.points(x, y), reg=0.5).value

    clouds = np.random.default_rng(0).random((2, 28, 256, 3), np.float32)
    x, y = jax.device_put(tuple(clouds), NamedSharding(mesh, jax.P("x")))
    compiled = jax.jit(jax.vmap(distance)).lower(x, y).compile()
    assert not re.findall(
        r" (all-gather|all-to-all|collective-permute)[\w-]*\(", compiled.as_text()
    )
    C = oracles.distances(*np.float64(clouds[:, -1])) ** 2
    assert_allclose(np.asarray(compiled(x, y))[-1], entropic(C, 0.5).value, rtol=1e-4)


# Devices.

NEAREST = np.sort(GAPS, 1)[:, 2:3] >= GAPS
LINKS = np.eye(8, k=1, dtype=np.float32)
BUILDERS = {
    "points": (costs.points, (X, Y), GAPS**2),
    "truncated": (lambda x, y: costs.points(x, y, radius=0.5), (X, Y), np.minimum(GAPS, 0.5) ** 2),
    "periodic": (
        lambda x, y: costs.points(x, y, period=0.9, radius=0.4),
        (X, Y),
        np.minimum(oracles.distances(np.float64(X), Y, 0.9), 0.4) ** 2,
    ),
    "cosine": (
        costs.cosine,
        (X, Y),
        1 - np.float64(X) @ Y.T / np.outer(np.hypot(*X.T), np.hypot(*Y.T)),
    ),
    "knn": (lambda x, y: costs.knn(x, y, k=3, background=2), (X, Y), np.where(NEAREST, GAPS**2, 2)),
    "pairwise": (lambda x, y: costs.pairwise(jnp.vdot, x, y), (X, Y), np.float64(X) @ Y.T),
    "dense": (costs.dense, (GAPS,), GAPS),
    "from_dense": (lambda C: jaxot.SparseCost.from_dense(C, background=1), (GAPS,), GAPS),
    "gram": (costs.gram, (X,), np.float64(X) @ X.T),
    "graph": (lambda links: costs.graph(links, radius=3), (LINKS,), oracles.grid_cost((8,), 3, 1)),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.slow
def test_committed_inputs_are_solved_on_their_device(name):
    (build, inputs, C), device = BUILDERS[name], jax.devices()[2]
    sol = jaxot.sinkhorn(build(*jax.device_put(inputs, device)), reg=0.2, tol=1e-5)
    assert sol.value.devices() == sol.f.devices() == {device}
    assert_allclose(sol.value, entropic(C).value, rtol=1e-4)


def test_a_bracket_from_the_host_returns_to_the_inputs_device():
    device = jax.devices()[2]
    res = jaxot.approx_ot(costs.points(*jax.device_put((X, Y), device)), relative_accuracy=1e-3)
    assert res.value.devices() == res.f.devices() == {device}
    assert_allclose(res.value, oracles.optimum(GAPS**2, UNIFORM, UNIFORM), rtol=1e-3)


@pytest.mark.parametrize("name", ["points", slow("dense")])
def test_device_inputs_stay_on_the_device(name):
    build, inputs, C = BUILDERS[name]
    inputs, weights, reg = jax.device_put((inputs, UNIFORM, 0.2))
    with jax.transfer_guard("disallow"):
        sol = jaxot.sinkhorn(build(*inputs), weights, weights, reg=reg)
    assert_allclose(sol.value, entropic(C).value, rtol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("radius", [None, 1.5], ids=["full", "truncated"])
def test_a_grid_can_be_donated(radius, periodic):
    cost = costs.grid((3, 4), radius=radius, periodic=periodic)
    cost = jax.jit(lambda cost: cost, donate_argnums=0)(cost)
    expected = oracles.grid_cost((3, 4), radius or np.inf, periodic=periodic)
    assert_allclose(cost.todense(), expected, rtol=1e-6)


def test_every_public_class_and_function_shows_its_source():
    public = [getattr(module, name) for module in (jaxot, costs) for name in module.__all__]
    missing = []
    for member in filter(callable, public):
        try:
            source = inspect.getsource(member)
        except OSError:
            source = ""
        if not re.search(rf"(class|def) {member.__name__}\b", source):
            missing.append(member.__name__)
    assert not missing
