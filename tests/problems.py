"""Test problems. They share a few patterns, so that a compiled solver serves many tests."""

import contextlib
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxot

DTYPES = [np.float32, np.float64]
TOL = {np.float32: 1e-5, np.float64: 1e-11}
CLOSE = {np.float32: 2e-4, np.float64: 1e-8}
KINDS = ["cheap", "dear", "mixed"]
GRID = (5, 6)


def _masks():
    rng = np.random.default_rng(0)
    wide = rng.random((11, 8)) < 0.35
    wide[0], wide[3] = True, False  # a full row and an empty one
    upper = np.triu(rng.random((10, 10)) < 0.3)
    return wide, upper | upper.T | np.eye(10, dtype=bool)


MASK, SYMMETRIC_MASK = _masks()


class Problem(NamedTuple):
    C: np.ndarray
    background: float
    a: np.ndarray
    b: np.ndarray

    @property
    def mask(self):
        return MASK if self.C.shape == MASK.shape else SYMMETRIC_MASK

    def cost(self, dtype=np.float64):
        entries = *np.nonzero(self.mask), self.C[self.mask].astype(dtype)
        return jaxot.SparseCost.from_entries(
            *entries, shape=self.C.shape, background=self.background
        )

    def inputs(self, dtype=np.float64):
        return self.cost(dtype), self.a.astype(dtype), self.b.astype(dtype)

    def mapped(self, function):
        return self._replace(C=function(self.C), background=function(self.background))


def simplex(rng, size):
    weights = rng.random(size) + 0.1
    return weights / weights.sum()


def decay(size, ratio=0.5):
    return ratio ** np.arange(size) / (ratio ** np.arange(size)).sum()


def problem(kind="mixed", seed=0, symmetric=False):
    """Background 1, and stored values in [0, 1], [1, 2] or [0, 2]."""
    rng = np.random.default_rng(seed)
    mask = SYMMETRIC_MASK if symmetric else MASK
    values = rng.uniform(kind == "dear", 1 + (kind != "cheap"), mask.shape)
    a, b = simplex(rng, mask.shape[0]), simplex(rng, mask.shape[1])
    if symmetric:
        values, b = np.triu(values) + np.triu(values, 1).T, a
    return Problem(np.where(mask, values, 1.0), 1.0, a, b)


def grid_problem(dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    a, b = (simplex(rng, GRID[0] * GRID[1]).astype(dtype) for _ in range(2))
    return jaxot.costs.grid(GRID, radius=2.5), a, b


def scattered_cost(n, width, dtype=np.float32, seed=0):
    """`width` cheap entries in each of n rows."""
    rng = np.random.default_rng(seed)
    stride = n // width
    cols = rng.integers(stride, size=(n, width)) + stride * np.arange(width)
    entries = np.repeat(np.arange(n), width), cols.ravel(), rng.random(n * width).astype(dtype)
    return jaxot.SparseCost.from_entries(*entries, shape=(n, n), background=1.0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def centred(x):
    x = np.asarray(x, np.float64)
    return x - x.mean()


def largest_array(program_text):
    """The most elements of any array in a lowered or compiled program."""
    shapes = re.findall(r"tensor<([\dx]+)x[a-z]", program_text) + re.findall(
        r"\w\[([\d,]+)\]", program_text
    )
    return max(
        int(np.prod([int(size) for size in re.split("[x,]", shape)], dtype=float))
        for shape in shapes
    )


def waits_in(lowered_text):
    """The branches of a lowered program, and its loops whose test is not that of a counter."""
    branches = re.findall(r"stablehlo\.(?:case|if)\b", lowered_text)
    tests = re.findall(r"cond \{\n(.*?)\} do \{", lowered_text, re.S)
    lines = "constant .*", "compare +LT, %iterArg.*", "return .*"
    counter = "".join(rf".*stablehlo\.{line}\n" for line in lines) + " *"
    return branches + [test for test in tests if not re.fullmatch(counter, test)]


def all_finite(*arrays):
    return all(bool(jnp.isfinite(x).all()) for x in arrays)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(name, duration, **details):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def hard_clouds(rng, kind, N, M):
    """Two clouds in the plane, and their weights. An unknown `kind` gives plain ones."""
    x, y = rng.normal(size=(N, 2)), rng.normal(size=(M, 2)) * rng.uniform(0.3, 2) + rng.normal()
    a, b = rng.random(N) + 0.1, rng.random(M) + 0.1
    if kind == "clusters":
        centres = rng.normal(size=(rng.integers(2, 7), 2)) * rng.uniform(3, 30)
        for cloud in (x, y):
            shares = rng.dirichlet(np.ones(len(centres)))
            cloud += centres[rng.choice(len(centres), len(cloud), p=shares)]
    elif kind == "outliers":
        x[: rng.integers(3)] *= 10 ** rng.uniform(1, 2.5)
        y[: rng.integers(1, 3)] *= 10 ** rng.uniform(1, 2.5)
    elif kind == "duplicates":
        x, y = x[rng.integers(rng.integers(1, 12), size=N)], x[rng.integers(20, size=M)]
    elif kind == "zeros":
        a[1:], b[1:] = a[1:] * (rng.random(N - 1) < 0.5), b[1:] * (rng.random(M - 1) < 0.5)
    elif kind == "tiny":
        a, b = (np.r_[1, 10 ** rng.uniform(-30, 0, size - 1)] for size in (N, M))
    return x, y, a, b
