"""The promises that jaxot makes for every cost, each as a function of a `Kind`.

    test_promise = conformance.suite(Kind("low_rank", low_rank))

runs them all on a new kind. Compiling is what takes the time, so promises that can share a program
do, and the promises of memory are only lowered.
"""

import functools
import pickle
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import ot
import pytest
from kinds import MESH, NOT_APPLICABLE
from numpy.testing import assert_allclose, assert_array_equal
from problems import largest_array, simplex, waits_in
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

import jaxot
from jaxot._platforms.choice import on_platform, platform
from jaxot._platforms.records import CPU

SMALL, LARGE = 12, 24_000  # rows
REG, TOL = 0.4, 1e-11
KEPT = 4  # points on each side that are not padding: under half, so that no median finds them
DRAWS = 20_000


class Problem(NamedTuple):
    """All that a solve is differentiable in."""

    inputs: tuple[np.ndarray, ...]
    a: np.ndarray
    b: np.ndarray
    reg: np.ndarray


def unoptimised_jit(function):
    """For programs in float64 that run once on tiny inputs. XLA's passes stay, and LLVM's go."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def as_a_user():
    """Float32. The strict promotion rules of the tests stay on."""
    return jax.enable_x64(False)


def prepare(kind, size=SMALL):
    """An example, a problem on it, and a builder that takes that problem's inputs when traced."""
    example, rng = kind.example(size), np.random.default_rng(2)
    if example.differentiable:
        build, shape = example.build, jax.eval_shape(example.build, *example.inputs).shape
    else:
        cost = example.build(*example.inputs)
        build, shape = (lambda *inputs: cost), cost.shape
    weights = (simplex(rng, points) for points in shape)
    return example, Problem(example.inputs, *weights, np.array(REG)), build


def direction(example, problem):
    """A change of everything at once, which keeps the weights' totals and their zeros."""
    rng = np.random.default_rng(3)
    size = 0.3 if example.differentiable else 0.0
    inputs = tuple(np.asarray(size * rng.uniform(-1, 1, x.shape)) for x in problem.inputs)

    def of_weights(weights):
        change = rng.uniform(-1, 1, len(weights))
        return weights * (change - weights @ change)

    return Problem(inputs, of_weights(problem.a), of_weights(problem.b), np.array(0.1))


def moved(problem, change, step):
    return jax.tree.map(lambda x, dx: x + step * dx, problem, change)


def inner(gradient, change):
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(change), strict=True)
    return sum(np.vdot(np.asarray(x, np.float64), dx) for x, dx in pairs)


def probe(*shape):
    """Fixed numbers of both signs, with no pattern that a cost shares."""
    return np.cos(1.0 + np.arange(np.prod(shape, dtype=int)) ** 2).reshape(shape)


def score(members):
    """One number that depends on every entry of every member."""
    return sum((x * probe(*x.shape)).sum() for x in members.values())


def solve(cost, problem, tol=TOL, **options):
    return jaxot.sinkhorn(cost, problem.a, problem.b, reg=problem.reg, tol=tol, **options)


def solve_by_oracle(example, problem):
    return oracles.sinkhorn(example.matrix(*problem.inputs), problem.a, problem.b, problem.reg)


def new_rows(example, inputs):
    """The inputs of a cost from other points to the same columns, where a builder allows that."""
    return (1.1 * inputs[0], *inputs[1:]) if example.differentiable else inputs


SOME_ROWS = np.array([[3, 0], [7, 3]])


def some_pairs(n, m):
    """Some rows, one of them twice, against every column."""
    return np.array([n - 1, 0, 3, 0])[:, None], np.arange(m)


def finite_part(xp, logs):
    """With a number of its own for a forbidden pair."""
    return xp.where(logs == -np.inf, 7.0, logs)


def members(example, build, problem):
    """A solution, and every differentiable member of it and of its plan."""
    cost = build(*problem.inputs)
    sol, (n, m) = solve(cost, problem), cost.shape
    plan = sol.plan
    found = {
        "value": sol.value,
        "transport_cost": sol.transport_cost,
        "f": sol.f,
        "g": sol.g,
        "plan.transport_cost": plan.transport_cost,
        "plan @ v": plan @ probe(m, 2),
        "v @ plan": probe(n) @ plan,
        "marginals": jnp.concatenate(plan.marginals()),
        "todense": plan.todense(),
        "log_at": finite_part(jnp, plan.log_at(*some_pairs(n, m))),
        "rows_at": plan.rows_at(SOME_ROWS),
        "project": plan.project(probe(m, 2)),
        "extend": plan.extend(build(*new_rows(example, problem.inputs))) @ probe(m),
    }
    if lists_entries(cost):
        found["entries"] = jnp.zeros((n, m)).at[cost.rows, cost.cols].add(plan.entries, mode="drop")
        found["background_mass"] = plan.background_mass
        found["background_marginals"] = jnp.concatenate(plan.background_marginals())
    return sol, found


def lists_entries(cost):
    return isinstance(cost, jaxot.SparseCost | jaxot.GridCost)


def members_by_oracle(example, problem, stored):
    sol = solve_by_oracle(example, problem)
    P, (n, m), shift = sol.plan, sol.plan.shape, problem.b @ sol.g
    new_costs = example.matrix(*new_rows(example, problem.inputs))
    extended = softmax(np.log(problem.b) + (sol.g - new_costs) / problem.reg, axis=1) / n
    found = {
        "value": sol.value,
        "transport_cost": sol.transport_cost,
        "f": sol.f + shift,
        "g": sol.g - shift,
        "plan.transport_cost": sol.transport_cost,
        "plan @ v": P @ probe(m, 2),
        "v @ plan": probe(n) @ P,
        "marginals": np.r_[problem.a, problem.b],
        "todense": P,
        "log_at": finite_part(np, np.log(P, where=P > 0, out=P - np.inf)[some_pairs(n, m)]),
        "rows_at": P[SOME_ROWS],
        "project": P @ probe(m, 2) / problem.a[:, None],
        "extend": extended @ probe(m),
    }
    if stored is not None:
        rest = np.where(stored, 0, P)
        found["entries"] = P - rest
        found["background_mass"] = rest.sum()
        found["background_marginals"] = np.r_[rest.sum(1), rest.sum(0)]
    return found


@functools.cache
def expected_members(kind):
    """The members, and the slope of their score along `direction`."""
    example, problem, _ = prepare(kind)
    cost, change, stored = example.build(*example.inputs), direction(example, problem), None
    if lists_entries(cost):
        stored = np.zeros(np.add(cost.shape, 1), bool)  # with room for the padding's indices
        stored[cost.rows, cost.cols] = True
        stored = stored[:-1, :-1]

    def at(step):
        return members_by_oracle(example, moved(problem, change, step), stored)

    return at(0.0), oracles.slope(lambda step: score(at(step)))


def assert_members_match(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        assert_allclose(found[name], expected[name], atol=1e-8, err_msg=name)


def assert_top_k_matches(masses, cols, P):
    assert_allclose(masses, -np.sort(-P, 1)[:, : masses.shape[1]], atol=1e-9)
    assert_allclose(np.take_along_axis(P, np.asarray(cols), 1), masses, atol=1e-9)


def assert_draws_match(rows, cols, P):
    """Counts within six standard deviations, by pair, by row and by column."""
    counts = np.zeros(P.shape)
    np.add.at(counts, (np.asarray(rows), np.asarray(cols)), 1)
    assert not counts[P == 0].any(), "a forbidden pair was drawn"
    for axis in ((), 0, 1):
        mean = DRAWS * P.sum(axis)
        assert (np.abs(counts.sum(axis) - mean) <= 6 * np.sqrt(mean) + 6).all(), axis


# The bracket.


def bracket(kind):
    """Float32 brackets hold for the caller's float64 numbers, and are as narrow as was asked."""
    with as_a_user():
        example, problem, _ = prepare(kind)
        cost, C = example.build(*example.inputs), example.matrix(*example.inputs)
        # The network simplex is good to about 1e-13, far below a float32 bound's last digit.
        optimum = ot.emd2(problem.a, problem.b, np.minimum(C, 1e3), numItermax=10**7)
        for accuracy in (1e-2, 1e-3, 1e-9):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jaxot.ConvergenceWarning)
                res = jaxot.approx_ot(cost, problem.a, problem.b, accuracy=accuracy, max_iter=5000)
            lower, upper = float(res.lower_bound), float(res.value)
            assert lower <= optimum <= upper, (accuracy, lower, optimum, upper)
            assert bool(res.converged) == (accuracy >= 1e-3), (accuracy, res.status)
            assert upper - lower <= max(accuracy, 1e-3), (accuracy, lower, upper)


# Units and padding: one float32 program, on new numbers.


@functools.lru_cache(1)
def float32_program(kind):
    example = kind.example(SMALL)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def program(problem, built):
        sol = solve(example.build(*problem.inputs) if built is None else built, problem, tol=1e-5)
        return sol.value + sol.transport_cost, sol.status

    def run(problem):
        with as_a_user():
            built = None if example.differentiable else example.build(*problem.inputs)
            return program(jax.tree.map(lambda x: np.asarray(x, np.float32), problem), built)

    return run


def loss_and_slope_by_oracle(example, problem, change, kept=None):
    def loss(step):
        inputs, a, b, reg = moved(problem, change, step)
        sol = oracles.sinkhorn(example.matrix(*inputs)[:kept, :kept], a[:kept], b[:kept], reg)
        return sol.value + sol.transport_cost

    return loss(0.0), oracles.slope(loss)


def units(kind):
    """The loss and its gradient are the same in any units whose result float32 holds."""
    example, problem, _ = prepare(kind)
    change = direction(example, problem)
    expected = loss_and_slope_by_oracle(example, problem, change)
    for unit in (1.0, 1e-9, 1e10, 1e-17, 1e13):
        price = unit**example.power

        def converted(problem, unit=unit, price=price):
            inputs = tuple(unit * x for x in problem.inputs)
            return problem._replace(inputs=inputs, reg=price * problem.reg)

        (loss, status), gradient = float32_program(kind)(converted(problem))
        found = float(loss) / price, inner(gradient, converted(change)) / price
        assert_allclose(found, expected, atol=3e-4, err_msg=f"inputs times {unit}")
        assert status == jaxot.Status.CONVERGED, (unit, status)


def padding(kind):
    """Points without weight change neither the loss nor its gradient, wherever they lie."""
    example, problem, _ = prepare(kind)

    def filled(x):
        is_kept = np.arange(len(x))[:, None] < KEPT if x.ndim == 2 else True
        return np.where(is_kept, x, example.filler)

    a, b = (x * (np.arange(len(x)) < KEPT) / x[:KEPT].sum() for x in (problem.a, problem.b))
    problem = Problem(tuple(map(filled, problem.inputs)), a, b, problem.reg)
    change = direction(example, problem)
    (loss, status), gradient = float32_program(kind)(problem)
    expected = loss_and_slope_by_oracle(example, problem, change, KEPT)
    assert_allclose([loss, inner(gradient, change)], expected, atol=3e-4)
    assert status == jaxot.Status.CONVERGED, status


# jit, the plan's readers and first derivatives: one float64 program.


class Compiled(NamedTuple):
    sol: jaxot.SinkhornResult
    members: dict[str, jax.Array]
    top_k: tuple[jax.Array, jax.Array]
    draws: tuple[jax.Array, jax.Array]


@functools.lru_cache(1)
def under_jit(kind):
    """What one jitted solve gives, and the slope of its members' score."""
    example, problem, build = prepare(kind)

    def program(problem):
        sol, found = members(example, build, problem)
        plan = jax.lax.stop_gradient(sol.plan)
        draws = plan.sample(jax.random.key(0), DRAWS)
        return score(found), Compiled(sol, found, plan.top_k(2), draws)

    gradient, found = unoptimised_jit(jax.grad(program, has_aux=True))(problem)
    return found, inner(gradient, direction(example, problem))


def jit(kind):
    """Every member of the result is right: the plan's products, `project` and `extend` too."""
    found, _ = under_jit(kind)
    assert found.sol.converged
    assert_members_match(found.members, expected_members(kind)[0])


def plan_readers(kind):
    """`top_k`, `sample` and `to_scipy` read the same plan."""
    found, P = under_jit(kind)[0], expected_members(kind)[0]["todense"]
    assert_top_k_matches(*found.top_k, P)
    assert_draws_match(*found.draws, P)
    threshold = 1.01 * P.mean()
    listed = found.sol.plan.to_scipy(threshold).toarray()
    assert_allclose(listed, np.where(threshold <= P, P, 0), atol=1e-9)


def first_derivatives(kind):
    """Of every member, in the cost's inputs, the weights and reg."""
    assert_allclose(under_jit(kind)[1], expected_members(kind)[1], rtol=1e-6, atol=1e-7)


def second_derivatives(kind):
    example, problem, build = prepare(kind)
    change = direction(example, problem)
    gradient = jax.grad(lambda problem: solve(build(*problem.inputs), problem).value)
    found = unoptimised_jit(lambda problem, change: jax.jvp(gradient, [problem], [change])[1])
    expected = oracles.curvature(
        lambda step: solve_by_oracle(example, moved(problem, change, step)).value,
        step=5e-4,  # short of the nearest kink, where a pair would wrap the other way
    )
    assert_allclose(inner(found(problem, change), change), expected, rtol=1e-5, atol=1e-6)


# The other transformations.


# More elements than the tests have devices, so that a batch with the least room takes turns.
IS_INVALID = np.array([0.0, 1, 1, 0, 1])
MOVES = np.array([0.0, 0.2, -0.2, 0.1, -0.1])  # of each element, along `direction`


def vmap(kind):
    """Invalid elements, masked out, leave no trace in any member or in shared gradients."""
    example, problem, build = prepare(kind)

    def element(problem, invalid):
        inputs = tuple(x * (1 + 0.1 * invalid) for x in problem.inputs)
        a = problem.a.at[:2].add(invalid * np.array([-1.0, 1.0]))  # a negative weight
        sol, found = members(example, build, problem._replace(inputs=inputs, a=a))
        masked = {name: jnp.where(sol.converged, x, 0) for name, x in found.items()}
        return score(masked), (sol.status, found)

    def total(problem):
        scores, rest = jax.vmap(element, (None, 0))(problem, IS_INVALID)
        return scores.sum(), rest

    gradient, (status, found) = unoptimised_jit(jax.grad(total, has_aux=True))(problem)
    expected, slope = expected_members(kind)
    assert_array_equal(status, IS_INVALID * jaxot.Status.INVALID_INPUT)
    assert_array_equal(np.isnan(found["value"]), IS_INVALID)
    valid = np.flatnonzero(IS_INVALID == 0)
    for k in valid:
        assert_members_match({name: np.asarray(x)[k] for name, x in found.items()}, expected)
    mean_slope = inner(gradient, direction(example, problem)) / len(valid)
    assert_allclose(mean_slope, slope, rtol=1e-6, atol=1e-7)


def in_a_batch(function, example, problem):
    """Problems that differ in all that can be traced, each with `function` of it from one vmap."""
    change = direction(example, problem)
    problems = [moved(problem, change, step) for step in MOVES]
    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    found = jax.device_get(unoptimised_jit(jax.vmap(function))(batch))
    return [(x, jax.tree.map(lambda y, k=k: y[k], found)) for k, x in enumerate(problems)]


def exact_solvers_in_a_batch(kind):
    """Each element of a batch gets its own bracket and its own assignment."""
    example, problem, build = prepare(kind)

    def element(problem):
        cost = build(*problem.inputs)
        res = jaxot.approx_ot(cost, problem.a, problem.b, accuracy=1e-3)
        matching = jaxot.assignment(cost)
        return res.lower_bound, res.value, matching.value, res.converged & matching.converged

    for own, (lower, upper, matched, converged) in in_a_batch(element, example, problem):
        C = example.matrix(*own.inputs)
        assert converged and upper - lower <= 1e-3
        assert lower <= ot.emd2(own.a, own.b, np.minimum(C, 1e3)) <= upper
        assert_allclose(matched, C[linear_sum_assignment(C)].sum(), atol=1e-9)


STEPS = np.array([1.5, 1.0])  # of reg, along the scan
SHARES = np.array([1.0, 1.0, 2.0, 1.0])  # of reg, on each device


def scanned(build, problem):
    """A score of `plan @ v`, summed over warm-started steps, and the last plan's other readers."""

    def step(init, factor):
        cost = build(*problem.inputs)
        sol = solve(cost, problem._replace(reg=factor * problem.reg), init=init)
        plan = jax.lax.stop_gradient(sol.plan)
        readings = plan.top_k(2), plan.sample(jax.random.key(0), DRAWS)
        n, m = cost.shape
        return (sol.f, sol.g), (probe(n) @ (sol.plan @ probe(m)), readings)

    _, (scores, readings) = jax.lax.scan(step, (0 * problem.a, 0 * problem.b), STEPS)
    return scores.sum(), jax.tree.map(lambda x: x[-1], readings)


@functools.lru_cache(1)
def scans_on_devices(kind):
    """`scanned` and its gradient for each share. Where `shard_map` does not apply, they loop."""
    _, problem, build = prepare(kind)
    program = jax.value_and_grad(functools.partial(scanned, build), has_aux=True)
    problems = [problem._replace(reg=share * problem.reg) for share in SHARES]
    if (kind.name, "shard_map") in NOT_APPLICABLE:
        return list(map(unoptimised_jit(program), problems))

    def on_device(problems):
        found = program(jax.tree.map(lambda x: x[0], problems))
        return jax.tree.map(lambda x: x[None], found)

    mapped = jax.shard_map(on_device, mesh=MESH, in_specs=jax.P("x"), out_specs=jax.P("x"))
    mapped, results = unoptimised_jit(mapped), []
    for first in range(0, len(problems), MESH.size):  # a machine may have fewer devices than shares
        batch = jax.tree.map(lambda *x: np.stack(x), *problems[first : first + MESH.size])
        found = jax.device_get(mapped(batch))
        results += [jax.tree.map(lambda x, k=k: x[k], found) for k in range(MESH.size)]
    return results


def assert_scan_matches(kind, device):
    example, problem, _ = prepare(kind)
    problem = problem._replace(reg=SHARES[device] * problem.reg)
    change = direction(example, problem)

    def total(step):
        at = moved(problem, change, step)
        P = sum(solve_by_oracle(example, at._replace(reg=x * at.reg)).plan for x in STEPS)
        return probe(len(at.a)) @ P @ probe(len(at.b))

    (found, (top_k, draws)), gradient = scans_on_devices(kind)[device]
    assert_allclose([found, inner(gradient, change)], [total(0.0), oracles.slope(total)], atol=1e-7)
    P = solve_by_oracle(example, problem).plan
    assert_top_k_matches(*top_k, P)
    assert_draws_match(*draws, P)


def scan(kind):
    """Building, solving from a warm start and reading the plan, inside `scan` under `grad`."""
    assert_scan_matches(kind, device=0)


def shard_map(kind):
    """The same inside the caller's `shard_map`, on a device whose problem is its own."""
    assert_scan_matches(kind, device=2)


# A fixed number of steps.

STEP_COUNT = 5  # two shared kernels in a loop, and one step more


def weights_of_steps(problem):
    """Traced weights, with which each product is measured, and concrete ones, which share frames.

    One of those is so light that only two steps share them.
    """
    concrete = (np.r_[1e-6, np.full(n - 1, (1 - 1e-6) / (n - 1))] for n in map(len, problem[1:3]))
    return {"traced": (problem.a, problem.b), "concrete": tuple(concrete)}


def members_of_steps(sol, log_at):
    return {"value": sol.value, "cost": sol.transport_cost, "f": sol.f, "g": sol.g, "log": log_at}


def steps_score(build, problem):
    cost, found = build(*problem.inputs), {}
    for name, weights in weights_of_steps(problem).items():
        sol = jaxot.sinkhorn_steps(cost, *weights, reg=problem.reg, steps=STEP_COUNT)
        logs = finite_part(jnp, sol.plan.log_at(*some_pairs(*cost.shape)))
        found[name] = members_of_steps(sol, logs), sol.error
    return sum(score(x) for x, _ in found.values()), found


def steps_by_oracle(example, problem):
    C, found = example.matrix(*problem.inputs), {}
    for name, weights in weights_of_steps(problem).items():
        sol = oracles.steps(C, *weights, problem.reg, STEP_COUNT)
        logs = finite_part(np, sol.log_plan[some_pairs(*C.shape)])
        found[name] = members_of_steps(sol, logs), sol.error
    return sum(score(x) for x, _ in found.values()), found


def steps(kind):
    """Every member, and its gradient, at a reg where they are far from converged."""
    example, problem, build = prepare(kind)
    problem = problem._replace(reg=problem.reg / 20)
    change = direction(example, problem)._replace(reg=np.array(0.005))
    program = unoptimised_jit(jax.grad(functools.partial(steps_score, build), has_aux=True))
    gradient, found = program(problem)
    for name, (expected, error) in steps_by_oracle(example, problem)[1].items():
        assert_members_match(found[name][0], expected)
        assert_allclose(found[name][1], error, atol=1e-9)
    assert found["traced"][1] > 1e-5
    slope = oracles.slope(lambda t: steps_by_oracle(example, moved(problem, change, t))[0], 1e-6)
    assert_allclose(inner(gradient, change), slope, rtol=1e-5)


def steps_forwards_in_a_batch(kind):
    """Forward mode twice, under vmap."""
    example, problem, build = prepare(kind)
    change = direction(example, problem)

    def along(function):
        return lambda x: jax.jvp(function, [x], [change])[1]

    def value(x):
        return jaxot.sinkhorn_steps(build(*x.inputs), x.a, x.b, reg=x.reg, steps=2).value

    for own, found in in_a_batch(along(along(value)), example, problem)[:2]:

        def by_oracle(step, own=own):
            inputs, *rest = moved(own, change, step)
            return oracles.steps(example.matrix(*inputs), *rest, 2).value

        assert_allclose(found, oracles.curvature(by_oracle, step=5e-4), rtol=1e-4, atol=1e-5)


def steps_never_wait(kind):
    """At a large size, a gradient has no branch, no loop of unknown length, and linear memory."""
    _, problem, build = prepare(kind, SMALL if (kind.name, "memory") in NOT_APPLICABLE else LARGE)
    cost = jax.eval_shape(build, *problem.inputs)  # a builder's search may wait

    def loss(cost, problem):
        pairs = weights_of_steps(problem).values()
        found = (jaxot.sinkhorn_steps(cost, *x, reg=problem.reg, steps=STEP_COUNT) for x in pairs)
        return sum(x.value + x.transport_cost + x.error for x in found)

    gradient = jax.jit(jax.grad(loss, (0, 1), allow_int=True))
    with on_platform(block_numbers=CPU.block_numbers, largest_block=CPU.largest_block):
        text = gradient.lower(cost, problem).as_text()
    assert waits_in(text) == []
    assert largest_array(text) < LARGE**2 / 50


# Arithmetic.


def combinations(cost, other, factor):
    """The same expressions serve for costs and for arrays."""
    return {"product": factor * cost, "quotient": cost / factor, "sum": cost * factor + other.T}


def other_cost(shape):
    """The transpose of a sparse cost, with entries of both signs, and the same as an array."""
    C = np.where(probe(*shape[::-1]) > 0.7, 3 * probe(*shape[::-1])[::-1], 0.3)
    return jaxot.SparseCost.from_dense(C, background=0.3), C


def arithmetic(kind):
    """Products, sums and statistics have the right numbers and gradients."""
    example, problem, build = prepare(kind)
    allowed = (np.where(x < np.inf, x, 3 + probe(*x.shape)) for x in problem.inputs)
    problem = problem._replace(inputs=tuple(allowed))
    change, (other, other_matrix) = (
        direction(example, problem),
        other_cost((len(problem.a), len(problem.b))),
    )

    def read(costs, b):
        return {
            name: jnp.hstack([x @ b, x.mean(), x.max(), x.std()])
            for name, x in costs.items()
            if name != "product"
        }

    def program(x):
        found = read(combinations(build(*x.inputs), other, x.reg), x.b)
        return score(found), found

    def by_oracle(x):
        return read(combinations(example.matrix(*x.inputs), other_matrix, x.reg), x.b)

    gradient, found = unoptimised_jit(jax.grad(program, has_aux=True))(problem)
    assert_members_match(found, by_oracle(problem))
    slope = oracles.slope(lambda step: float(score(by_oracle(moved(problem, change, step)))), 1e-6)
    assert_allclose(inner(gradient, change), slope, rtol=1e-6, atol=1e-6)


def arithmetic_is_enclosed(kind):
    """In float32, the bounds behind a bracket hold the exact costs, even after pickling."""
    with as_a_user():
        example, factor = kind.example(SMALL), 1e5 / 3
        cost, C = example.build(*example.inputs), example.matrix(*example.inputs)
        other, other_matrix = other_cost(cost.shape)
        costs, exact = (
            combinations(cost, other * factor, factor),
            combinations(C, other_matrix * factor, factor),
        )
        assert type(costs["product"]) is type(cost)
        if (kind.name, "pickle") not in NOT_APPLICABLE:
            costs = pickle.loads(pickle.dumps(costs))

        def bounds(cost):
            matrix = cost._for_certificate()._checked(np.dtype(np.float32), cost._usable).matrix
            return [x.dense() for x in matrix.enclosure()]

        found = unoptimised_jit(lambda costs: {k: bounds(x) for k, x in costs.items()})(costs)
    for name, (lower, upper) in jax.device_get(found).items():
        is_allowed = exact[name] < np.inf
        assert (lower <= exact[name]).all() and (exact[name] <= upper).all(), name
        width = upper[is_allowed] - lower[is_allowed]
        assert width.max() <= 1e-4 * np.abs(exact[name][is_allowed]).max(), name


# cost @ v and v @ cost.


def applied(C, vectors):
    right, rights, left, lefts = vectors
    return {"C @ v": C @ right, "C @ V": C @ rights, "v @ C": left @ C, "V @ C": lefts @ C}


def vectors_for(problem):
    n, m = len(problem.a), len(problem.b)
    return probe(m), probe(m, 3), probe(n), probe(3, n)


def products(kind):
    """With a vector and a matrix on each side, and with their gradients."""
    example, problem, build = prepare(kind)

    @unoptimised_jit
    @functools.partial(jax.grad, has_aux=True)
    def program(arguments):
        found = applied(build(*arguments[0]), arguments[1])
        return score(found), found

    def by_oracle(arguments):
        return applied(example.matrix(*arguments[0]), arguments[1])

    # A forbidden pair makes its row infinite, which has no derivative.
    vectors = vectors_for(problem)
    positive = problem.inputs, tuple(map(np.abs, vectors))
    assert_members_match(program(positive)[1], by_oracle(positive))

    finite = tuple(np.where(x < np.inf, x, 3.0) for x in problem.inputs), vectors
    change = direction(example, problem).inputs, tuple(np.sin(3 * x) for x in vectors)
    gradient, found = program(finite)
    assert_members_match(found, by_oracle(finite))
    slope = oracles.slope(lambda step: score(by_oracle(moved(finite, change, step))))
    assert_allclose(inner(gradient, change), slope, rtol=1e-7, atol=1e-7)


def products_in_a_batch(kind):
    """The builder itself runs under vmap."""
    example, problem, build = prepare(kind)

    def element(problem):
        return build(*problem.inputs) @ problem.b

    for own, found in in_a_batch(element, example, problem):
        assert_allclose(found, example.matrix(*own.inputs) @ own.b, atol=1e-9)


def products_of_wrong_shapes(kind):
    example = kind.example(SMALL)
    cost = example.build(*example.inputs)
    n, m = cost.shape
    for shape in [(), (m + 1,), (2, m), (m, 2, 2)]:
        with pytest.raises(ValueError, match="shape"):
            cost @ np.ones(shape)
    for shape in [(), (n + 1,), (n, 2), (2, 2, n)]:
        with pytest.raises(ValueError, match="shape"):
            np.ones(shape) @ cost


# The assignment and Gromov-Wasserstein.


def assignment(kind):
    """SciPy's optimum among the points that are kept, a proof of it, and its gradient."""
    example, problem, build = prepare(kind)
    keep, change = np.arange(len(problem.a)) % 4 > 0, direction(example, problem)

    @unoptimised_jit
    @functools.partial(jax.grad, has_aux=True)
    def program(inputs):
        res = jaxot.assignment(build(*inputs), mask=(keep, None))
        return res.value, res

    def optimum(step):
        C = example.matrix(*moved(problem, change, step).inputs)[keep]
        return C[linear_sum_assignment(C)].sum()

    (gradient, res), C = jax.device_get(program(problem.inputs)), example.matrix(*problem.inputs)
    assert res.converged and (res.col_of_row >= 0).tolist() == keep.tolist()
    assert_allclose(
        [res.value, res.lower_bound, C[keep, res.col_of_row[keep]].sum()], optimum(0), atol=1e-9
    )
    assert (res.f[:, None] + res.g[None] <= C + 1e-14)[keep].all()
    assert_allclose(inner(gradient, change.inputs), oracles.slope(optimum, 1e-6), atol=1e-6)


def gromov_problem(kind):
    """A square cost serves as a structure, and any other as the fused cost.

    Returns the example, a problem, jaxot's solver, and the oracle, which starts from a given plan.
    """
    example, problem, build = prepare(kind)
    (n, m), rng = (len(problem.a), len(problem.b)), np.random.default_rng(4)
    x, y = rng.normal(size=(n, 2)) / 2, rng.normal(size=(3 if n == m else m, 2)) / 2

    def arranged(cost, within):
        first, fused = (cost, None) if n == m else (within(x), cost)
        return first, within(y), fused

    def solver(problem):
        *structures, fused = arranged(build(*problem.inputs), lambda z: jaxot.costs.points(z, z))
        res = jaxot.gromov_wasserstein(
            *structures, problem.a, problem.b, reg=problem.reg, fused=fused, tol=1e-9
        )
        return res.value, (res.value, res.status, res.plan.todense())

    def oracle(problem, P):
        inputs, a, b, reg = problem
        A, B, fused = arranged(example.matrix(*inputs), lambda z: oracles.distances(z, z) ** 2)
        return oracles.gromov(A, B, P, a, b, reg, fused, 1.0 if fused is None else 0.5)

    return example, problem._replace(b=simplex(rng, len(y))), solver, oracle


def gromov_wasserstein(kind):
    example, problem, solver, oracle = gromov_problem(kind)
    change, program = direction(example, problem), unoptimised_jit(jax.grad(solver, has_aux=True))
    gradient, (value, status, P) = jax.device_get(program(problem))
    behind, found, ahead = (oracle(moved(problem, change, step), P) for step in (-1e-5, 0, 1e-5))
    assert status == jaxot.Status.CONVERGED and np.abs(P - found.plan).sum() < 1e-7
    slope = (ahead.value - behind.value) / 2e-5
    assert_allclose([value, inner(gradient, change)], [found.value, slope], atol=1e-6)


def gromov_wasserstein_in_a_batch(kind):
    example, problem, solver, oracle = gromov_problem(kind)
    for own, (_, (value, status, P)) in in_a_batch(solver, example, problem):
        found = oracle(own, P)
        assert status == jaxot.Status.CONVERGED and np.abs(P - found.plan).sum() < 1e-7
        assert_allclose(value, found.value, atol=1e-6)


# Memory.


def assert_linear_memory(function, *arguments):
    """No array of the lowered program holds 2% of the pairs, which is 480 numbers for a point."""
    # A GPU's blocks are bounded too, but would hold nearly half the pairs of so small a problem.
    with on_platform(block_numbers=CPU.block_numbers, largest_block=CPU.largest_block):
        largest = largest_array(jax.jit(function).lower(*arguments).as_text())
    assert largest < LARGE**2 / 50, f"{function.__name__} holds {largest:,} numbers in one array"


def memory(kind):
    """Of the first derivative through a plan inside `scan`, and of a second derivative."""
    _, problem, build = prepare(kind, LARGE)

    def gradient_in_scan(problem):
        def step(problem, factor):
            plan = solve(build(*problem.inputs), problem._replace(reg=factor * problem.reg)).plan
            return problem, (plan @ problem.b) @ problem.a

        return jax.lax.scan(step, problem, STEPS)[1].sum()

    def second_derivative(problem):
        gradient = jax.grad(lambda problem: solve(build(*problem.inputs), problem).value)(problem)
        return sum((x**2).sum() for x in jax.tree.leaves(gradient))

    assert_linear_memory(jax.grad(gradient_in_scan), problem)
    assert_linear_memory(jax.grad(second_derivative), problem)


def memory_of_products(kind):
    _, problem, build = prepare(kind, LARGE)

    def products_in_scan(inputs, vectors):
        def step(inputs, _):
            return inputs, sum((x**2).sum() for x in applied(build(*inputs), vectors).values())

        return jax.lax.scan(step, inputs, length=2)[1].sum()

    assert_linear_memory(jax.grad(products_in_scan, (0, 1)), problem.inputs, vectors_for(problem))


# Promises that share a program are neighbours, because only the last program is kept.
PROMISES = (
    bracket,
    units,
    padding,
    jit,
    plan_readers,
    first_derivatives,
    second_derivatives,
    vmap,
    scan,
    shard_map,
    steps,
    steps_never_wait,
    arithmetic,
    arithmetic_is_enclosed,
    products,
    products_of_wrong_shapes,
    assignment,
    gromov_wasserstein,
    memory,
    memory_of_products,
)
# Those that a builder can break by itself: its numbers, their errors and their gradients.
BUILDER_PROMISES = (
    bracket,
    units,
    padding,
    arithmetic_is_enclosed,
    products,
    products_in_a_batch,
    products_of_wrong_shapes,
    assignment,
    memory_of_products,
)
_ALWAYS_QUICK = (products, products_of_wrong_shapes)  # they compile no solver


def suite(*kinds, promises=PROMISES, quick=(), not_applicable=NOT_APPLICABLE):
    """A test of each of the `promises` on each of the `kinds`.

    Args:
        kinds: The kinds of cost.
        promises: Functions of a kind.
        quick: Pairs of a kind's and a promise's name that are not marked slow.
        not_applicable: The reason to skip such a pair, by pair.
    """

    def case(kind, promise):
        pair, marks = (kind.name, promise.__name__), []
        if pair in not_applicable:
            marks.append(pytest.mark.skip(reason=not_applicable[pair]))
        if pair not in quick and promise not in _ALWAYS_QUICK:
            marks.append(pytest.mark.slow)
        return pytest.param(kind, promise, id="-".join(pair), marks=marks)

    cases = [case(kind, promise) for kind in kinds for promise in promises]

    @pytest.mark.parametrize(("kind", "promise"), cases)
    def test_promise(kind, promise):
        with on_platform(kind.changed(kind.base or platform())):
            promise(kind)

    return test_promise
