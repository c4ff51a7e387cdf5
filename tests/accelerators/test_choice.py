"""A program is shaped for the device of its inputs, or for the platform that the caller names."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import largest_array

import jaxot
from jaxot._base.programs import solver_jit
from jaxot._jax.custom_vjp import with_vjp
from jaxot._platforms.choice import platform
from jaxot._platforms.records import CPU, GPU, TPU

HOST = jax.devices("cpu")[0]
ON_HOST = jax.device_put(np.ones(2), HOST)


@pytest.fixture
def shaped_for(monkeypatch):
    """On a machine with a GPU: a solver whose value and gradient are its platform's block size."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def block_size(x):
        return jnp.full_like(x, platform().block_numbers)

    def backward(x, cotangents):
        return {0: block_size(x)}

    function = with_vjp(block_size, [0], lambda given, _: (block_size(*given), *given), backward)
    solver = solver_jit(lambda _, x: function(x).max())
    return lambda x: solver(None, x)


@pytest.mark.parametrize("transformation", [lambda f: f, jax.vmap, jax.grad])
def test_an_eager_call_follows_its_inputs(shaped_for, transformation):
    assert transformation(shaped_for)(ON_HOST).min() == CPU.block_numbers
    assert transformation(shaped_for)(np.ones(2)).min() == GPU.block_numbers


def test_jit_follows_a_mesh_or_else_the_default_device(shaped_for):
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,), devices=[HOST])
    jitted = jax.jit(shaped_for)
    assert jitted(np.ones(2)) == GPU.block_numbers
    assert jitted(jax.device_put(np.ones(2), jax.NamedSharding(mesh, jax.P()))) == CPU.block_numbers
    with jax.default_device(HOST):
        assert jitted(np.ones(2)) == CPU.block_numbers


def test_compiling_for_overrides_both_and_ends_with_its_block(shaped_for):
    jitted = jax.jit(jax.grad(shaped_for))
    with jaxot.compiling_for("tpu"):
        assert shaped_for(ON_HOST) == jitted(np.ones(2))[0] == TPU.block_numbers
        with jaxot.compiling_for("cpu"):
            assert jitted(np.ones(2))[0] == CPU.block_numbers
    assert jitted(np.ones(2))[0] == GPU.block_numbers


@pytest.mark.parametrize("name", ["cuda", "GPU", None, ["gpu"]])
def test_an_unknown_platform_is_refused(name):
    with pytest.raises(ValueError, match=re.escape(f"but is {name!r}")), jaxot.compiling_for(name):
        pass


def test_a_batchs_gradient_on_a_gpu_holds_no_more_than_one_stored_kernel():
    def loss(x, y):
        return jaxot.sinkhorn(jaxot.costs.points(x, y), reg=0.1).value

    clouds = jax.ShapeDtypeStruct((64, 4096, 3), np.float32)
    with jaxot.compiling_for("gpu"):
        text = jax.jit(jax.vmap(jax.grad(loss))).lower(clouds, clouds).as_text()
    assert largest_array(text) <= GPU.most_stored_pairs


@pytest.mark.parametrize(("name", "side"), [("cpu", 4096), ("gpu", 16_384), ("tpu", 8192)])
def test_a_kernel_is_stored_up_to_the_size_in_the_manual(name, side):
    def is_stored(n):
        cloud = jax.ShapeDtypeStruct((n, 3), np.float32)
        value = jax.jit(lambda x, y: jaxot.sinkhorn(jaxot.costs.points(x, y), reg=0.1).value)
        with jaxot.compiling_for(name):
            return largest_array(value.lower(cloud, cloud).as_text()) >= n * n

    assert is_stored(side) and not is_stored(side + 1)
