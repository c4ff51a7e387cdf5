"""What every builder makes of formats, frames, shapes and powers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR, bcoo_concatenate
from numpy.testing import assert_allclose, assert_array_equal

import jaxot
from jaxot import SparseCost, costs
from jaxot._base import checks


def test_block_fill_is_no_link():
    path, edge = np.eye(3, k=1) + np.eye(3, k=-1), 1 - np.eye(2)
    ladder = sp.bsr_array(np.kron(path, np.eye(2)) + np.kron(np.eye(3), edge), blocksize=(2, 2))
    stored = ladder.nnz
    assert_array_equal(costs.graph(ladder, radius=9).todense()[0], [0, 1, 1, 2, 2, 3])
    assert ladder.nnz == stored
    identity = sp.eye_array(6).tobsr((3, 3))
    assert costs.gram(identity).nse == 6
    assert jaxot.treewidth.estimate(identity).width == 0


def test_single_blocks_keep_a_link_of_length_zero():
    links = sp.coo_array(([0.0, 1.0], ([0, 1], [1, 2])), (3, 3)).tobsr((1, 1))
    assert_array_equal(costs.graph(links, radius=9).todense()[0], [0, 0, 1])


@pytest.mark.parametrize("axis", [0, 1])
def test_the_padding_of_concatenated_bcoos_is_ignored(axis):
    whole = np.array([[0, 1.0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 3], [4, 0, 0, 0]])
    halves = [BCOO.fromdense(half, nse=4) for half in np.split(whole, 2, axis)]
    matrix = bcoo_concatenate(halves, dimension=axis)

    def of_data(data):
        return costs.gram(BCOO((data, matrix.indices), shape=(4, 4)))

    for run in (lambda f: f, jax.jit):
        cost = run(lambda matrix: SparseCost(matrix, background=9))(matrix)
        assert_array_equal(cost.todense(), np.where(whole, whole, 9))
        assert_array_equal(run(of_data)(matrix.data).todense(), whole @ whole.T)
    assert_array_equal(costs.graph(matrix, radius=9, directed=True).todense()[0], [0, 1, 3, 6])


def test_a_value_out_of_range_is_not_padding():
    with pytest.raises(ValueError, match="index 2 in cols"):
        SparseCost(BCOO((jnp.ones(1), jnp.array([[0, 2]])), shape=(2, 2)), background=9)


FRAME = pd.DataFrame(
    {
        "count": pd.array([0, 2, 1], "Int64"),
        "flag": [True, False, True],
        "share": pd.array([0.5, 0, 1.5], "Float64"),
    }
)
PLAIN = np.array([[0, 1, 0.5], [2, 0, 0], [1, 1, 1.5]])


def test_frames_give_the_plain_arrays_answer():
    D, keep = oracles.distances(PLAIN, PLAIN), FRAME["flag"].astype("boolean")
    assert_allclose(costs.points(FRAME, FRAME, radius=9).todense(), D**2)
    assert_allclose(costs.knn(FRAME, FRAME.to_numpy(), k=3, background=9).todense(), D**2)
    assert_allclose(costs.gram(FRAME).todense(), PLAIN @ PLAIN.T)
    assert_allclose(costs.graph(FRAME, radius=9).todense()[0], [0, 1, 0.5])
    assert_allclose(SparseCost.from_dense(FRAME, background=0).todense(), PLAIN)
    cost = SparseCost.from_entries(
        FRAME["count"], FRAME.index, FRAME["share"], shape=(3, 3), background=9
    )
    assert_allclose(cost.with_values(keep).todense(), [[1, 9, 9], [9, 9, 1], [9, 0, 9]])
    assert_allclose(checks.weights("a", FRAME[["share"]], (3,)), PLAIN[:, 2])
    masked = costs.points(FRAME.where(keep), FRAME, radius=9, mask=(keep, None))
    assert_allclose(masked.todense(), np.where([[1], [0], [1]], D**2, 81))


@pytest.mark.parametrize(
    "build",
    [
        lambda f: costs.points(f, PLAIN, radius=1),
        lambda f: costs.gram(f.to_numpy()),
        lambda f: costs.graph(f, radius=1),
        lambda f: SparseCost.from_entries(f["count"], [0], [1], shape=(3, 3), background=0),
        lambda f: costs.points(PLAIN, PLAIN, radius=1, mask=(f["flag"], None)),
        lambda f: jaxot.sinkhorn(costs.grid(3, radius=1), f["share"].array, reg=1),
    ],
)
def test_a_missing_value_is_called_one(build):
    with pytest.raises(ValueError, match="missing value"):
        build(FRAME.convert_dtypes().shift(1))


@pytest.mark.parametrize(
    ("shape", "domain"), [((6, 1), (6,)), ((2, 3, 1), (2, 3)), ((6, 1), (2, 3)), ((6, 1), (6, 1))]
)
def test_weights_may_have_a_last_axis_of_one(shape, domain):
    a = np.arange(6.0).reshape(shape)
    for run in (lambda f: f, jax.jit):
        checked = run(lambda a: checks.weights("a", a, domain))(a)
        assert checked.shape in (domain, (6,))
        assert_array_equal(checked.ravel(), range(6))


def entries(rows=(0, 1), values=(1, 2)):
    return SparseCost.from_entries(rows, (0, 1), values, shape=(2, 2), background=0)


@pytest.mark.parametrize(
    ("build", "batch", "other"),
    [
        (lambda a: jaxot.sinkhorn(costs.grid((2, 3), radius=1), a, reg=1), (4, 2, 3), (3, 2)),
        (lambda a: jaxot.sinkhorn(costs.grid(6, radius=1), a, reg=1), (4, 6, 1), (5,)),
        (lambda r: costs.points([0], [0], radius=r), (2,), (1,)),
        (lambda x: costs.points(x, [0], radius=1), (2, 3, 1), (0, 1)),
        (lambda C: SparseCost.from_dense(C, background=0), (2, 3, 3), (3,)),
        (lambda rows: entries(rows=rows), (3, 2), (2, 1)),
        (lambda values: entries(values=values), (3, 2), (3,)),
    ],
)
def test_only_a_batch_is_sent_to_vmap(build, batch, other):
    for shape in (batch, other):
        with pytest.raises(ValueError, match="shape") as error:
            build(np.ones(shape, int))
        assert ("vmap" in str(error.value)) == (shape == batch)


def test_empty_and_unequal_weights():
    assert not checks.weights("a", [0, 0], (2,), may_be_empty=True).any()
    with pytest.raises(ValueError, match="all zeros"):
        checks.weights("a", [0, 0], (2,))
    with pytest.raises(ValueError, match=r"sum to 1 and 2.*normalize=True.*unbalanced"):
        jaxot.sinkhorn(costs.grid(2, radius=1), [1, 0], [1, 1], reg=1)


LINE = np.arange(4.0)
POWERED = {
    "grid": lambda p, step, r: costs.grid(4, radius=r * step, spacing=step, p=p),
    "graph": lambda p, step, r: costs.graph(step * np.eye(4, k=1), radius=r * step, p=p),
    "points": lambda p, step, r: costs.points(step * LINE, step * LINE, radius=r * step, p=p),
    "knn": lambda p, step, r: costs.knn(step * LINE, step * LINE, k=4, background=1, p=p),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("build", POWERED.values(), ids=POWERED)
def test_powers_out_of_range_name_p(build, x64):
    with jax.enable_x64(x64):
        for p, step in [(400, 10), (25, 10), (400 if x64 else 40, 0.01)]:
            with pytest.raises(ValueError, match=f"p={p}.*Lower p"):
                build(p, step, 2.5)
        # The radius's own power overflows, but no pair is that far apart.
        assert_allclose(build(40, 1, 1e9).todense(), abs(LINE[:, None] - LINE) ** 40, rtol=1e-6)


def test_huge_lengths_warn_that_they_forbid():
    with pytest.warns(UserWarning, match="forbids"):
        assert costs.graph(np.zeros((2, 2)), radius=1e30).background == 1e30


@pytest.mark.slow
def test_no_builder_leaks_a_tracer():
    x, index = np.arange(5.0), jnp.arange(5)
    band = BCOO.fromdense(np.eye(5))

    def build(v):
        return (
            costs.grid(5, radius=1).with_values(v),
            costs.graph(np.eye(5, k=1), radius=1).with_values(v),
            costs.gram(BCOO((v, band.indices), shape=(5, 5))),
            costs.points(v, x, radius=2, max_neighbors=3),
            costs.knn(v, x, k=2, background=9, symmetric=True),
            SparseCost.from_entries(v.astype(int), index, v, shape=(5, 5), background=1),
        )

    with jax.checking_leaks():
        jax.eval_shape(jax.vmap(build), x[None])


def test_a_banded_solve_leaks_no_tracer():
    band = SparseCost(sp.eye_array(9, format="csr"), background=3)
    with jax.checking_leaks():
        jax.eval_shape(lambda cost: jaxot.sinkhorn(cost, reg=1.0).value, band)


def test_concrete_builders_compile_nothing_for_a_new_size(default_config):
    rng, compiled = np.random.default_rng(0), []
    x, wide = jnp.asarray(rng.random((37, 2))), rng.random((41, 12))
    links = np.int32(rng.random((43, 43)) < 0.1)
    formats = jnp.asarray(links), BCOO.fromdense(links, nse=400), BCSR.fromdense(links)

    def listen(event, duration, **details):
        compiled.extend([details] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for cloud in (x, wide):
            costs.points(cloud, cloud, radius=0.3, p=1)
            costs.knn(cloud, cloud, k=3, background=9, symmetric=True)
        for matrix in formats:
            costs.graph(matrix, radius=2), costs.gram(matrix)
        costs.grid((13, 7), radius=2), SparseCost(formats[1], background=2)
        SparseCost.from_dense(formats[0], background=0).with_values(np.ones(links.sum()))
        assert not compiled
        jax.jit(lambda x: x + 1)(x)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_package_leaves_jax_configured_as_it_was_and_needs_no_pandas():
    script = """
import os, sys, jax, jax.experimental.sparse, numpy as np
def state():
    return dict(jax.config.values), os.environ.get("XLA_FLAGS")
before, flags = state()
import jaxot
cost = jaxot.costs.points(np.zeros(2), np.ones(3), radius=2)
after, flags_after = state()
assert {name: after[name] for name in before} == before and flags_after == flags
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
