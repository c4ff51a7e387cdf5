"""Each layout's product and c-transform against dense arithmetic, without the cost of a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxot
from jaxot._kernel.kernel import Rows, kernel
from jaxot._kernel.values import Values
from jaxot._layouts.padded import PaddedRows
from jaxot._layouts.scattered import Scattered
from jaxot._layouts.shifted import Diagonals


def masks():
    rng = np.random.default_rng(0)
    offset = np.subtract.outer(np.arange(50), np.arange(60))
    uneven = rng.random((900, 300)) < np.where(np.arange(900) % 90, 0.01, 0.3)[:, None]
    uneven[0], uneven[1] = True, False
    return {
        "band": (np.abs(offset + 3) < 20, Diagonals),
        "one-sided band": ((offset < -4) & (offset > -9), Diagonals),
        "blocks": (uneven, PaddedRows),
        "traced": (uneven[:40, :70], Scattered),
    }


@jax.jit
def operations(cost, frames, x, g):
    rows = Rows.of(cost._pattern, Values(cost.values, cost.background))
    once, stored = (kernel(rows, frames, x, storage=storage) for storage in ("none", "own"))
    batched = jax.vmap(stored)(jnp.stack([jnp.abs(x), x]))[1]
    return [once(x), stored(x), batched], rows.c_transform(g)


@pytest.mark.parametrize("spread", [0, 400])
@pytest.mark.parametrize(("low", "high"), [(0, 20), (20, 500), (0, 500)])
@pytest.mark.parametrize("name", masks())
def test_product_and_c_transform(name, low, high, spread, monkeypatch):
    monkeypatch.setattr(
        "jaxot._layouts.layout._FEWEST_MAPPED", 0
    )  # as the largest costs do
    (mask, layout), rng = masks()[name], np.random.default_rng(1)
    energy = np.where(mask, rng.uniform(low, high, mask.shape), 20).astype(np.float32)

    def build(rows, cols):
        return jaxot.SparseCost.from_entries(
            rows, cols, energy[mask], shape=mask.shape, background=20
        )

    cost = (jax.jit(build) if name == "traced" else build)(*np.nonzero(mask))
    assert isinstance(cost._pattern.by_row, layout)
    # Falling along the columns, so that the heaviest ones are those that some rows store.
    col_frame = np.linspace(spread, 0, mask.shape[1]).astype(np.int32)
    x = rng.normal(size=mask.shape[1]).astype(np.float32) * (np.arange(mask.shape[1]) % 7 > 0)
    exponents = col_frame - energy.astype(float)
    row_frame = -np.round(exponents[:, x != 0].max(1)).astype(np.int32)
    K = np.exp2(row_frame[:, None] + exponents)
    g = np.where(x != 0, col_frame + x, -np.inf).astype(np.float32)
    products, transform = jax.device_get(operations(cost, (row_frame, col_frame), x, g))
    for product in products:
        assert (np.abs(product - K @ x) <= 3e-5 * (K @ np.abs(x))).all()
    assert_allclose(transform, (energy - g).min(1), rtol=1e-6)


def test_columns_are_ranked_exactly_in_frames_that_float32_would_round():
    cost = jaxot.SparseCost.from_entries(
        [0, 0, 0], [1, 2, 3], np.full(3, 500, np.float32), shape=(1, 4), background=20
    )
    x, shift = np.float32([1.1, 1.3, 1.7, 1.9]), 2**27
    frames = np.int32([27 - shift]), np.int32([-3, 7, 7, 7]) + shift
    products, _ = operations(cost, frames, x, x)
    assert_allclose(products, 2.0 ** (27 - 3 - 20) * x[0], rtol=3e-7)
