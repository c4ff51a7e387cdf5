"""The forms that only an accelerator takes, and what a TPU's compiler is known to refuse."""

import re

import jax
import numpy as np
import programs
import pytest
from numpy.testing import assert_array_equal

import jaxot
from jaxot._jax.batching import batch_max, light_loop, where_active
from jaxot._jax.xla import argsort, hidden_from_triton, top_k

AWKWARD = np.array([[2.0, -np.inf, 2, np.inf, -0.5, -np.inf], [np.nan, 0, 0, -np.inf, 7, 0]])


@pytest.mark.parametrize("k", [1, 3, 6])
def test_top_k_by_argmax_takes_each_place_once(k):
    with jaxot.compiling_for("tpu"):
        largest, places = top_k(AWKWARD, k)
    expected = np.argsort(-np.where(np.isnan(AWKWARD), np.inf, AWKWARD), 1, kind="stable")[:, :k]
    assert_array_equal(places, expected)
    assert_array_equal(largest, np.take_along_axis(AWKWARD, expected, 1))


@pytest.mark.parametrize("n", [1, 2**16, 2**16 + 1])
@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_argsort_is_stable_and_tells_neighbouring_floats_apart(form, n):
    rng = np.random.default_rng(0)
    scales = rng.choice([0, -1, 1, -1e-30, 1e30, np.inf, -np.inf], n)
    x = np.float32(scales * (1 + rng.integers(2**18, size=n) / 2**23))
    with jaxot.compiling_for(form):
        assert_array_equal(jax.jit(argsort)(x), np.argsort(x, kind="stable"))


def test_hiding_a_block_from_triton_changes_no_number():
    block = np.float32([3e38, -3e38, 1e-30, *AWKWARD.ravel()])
    with jaxot.compiling_for("gpu"):
        assert_array_equal(jax.jit(hidden_from_triton)(block), block)


def test_a_light_loop_discards_the_turns_after_its_last():
    def count_to(end):
        def step(count):
            return where_active(count < end, count + 1, count)

        return light_loop(lambda count: batch_max(count < end), step, np.int32(0))

    ends = np.arange(10, dtype=np.int32)
    with jaxot.compiling_for("gpu"):
        assert_array_equal(jax.lax.map(count_to, ends), ends)
        assert_array_equal(jax.vmap(count_to)(ends), ends)


def lowered_for_tpu(name, shaped_for="tpu"):
    with jaxot.compiling_for(shaped_for):
        function, arguments = programs.program(name)
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()


# Reading the bits of float64, rounding it, and factoring it.
REFUSED = re.compile(r"bitcast_convert.*f64>\) ->|reduce_precision.*f64|@LuDecomposition.*f64")


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", ["plan", "approx_ot", "assignment", "barycenter", "gromov_wasserstein"]
)
def test_float64_has_nothing_that_a_tpu_is_known_to_refuse(solver):
    text = lowered_for_tpu(f"{solver}-function-alone-float64")
    assert "f64" in text and not REFUSED.findall(text)


@pytest.mark.slow
@pytest.mark.parametrize("solver", programs.ON_POINTS)
def test_nor_does_float64_in_the_functions_of_points(solver):
    text = lowered_for_tpu(f"{solver}-small-alone-float64")
    assert "f64" in text and not REFUSED.findall(text)


@pytest.mark.slow
def test_a_sparse_cost_has_no_sort_on_a_tpu(default_config):
    name, sorts = "sinkhorn-sparse-alone-float32", re.compile(r"TopK|top_k|stablehlo.sort")
    assert sorts.search(lowered_for_tpu(name, shaped_for="gpu"))
    assert not sorts.search(lowered_for_tpu(name))
