"""A large squared distance in few dimensions. Its products take the lattice where that is cheaper.

A few points of each side, the farthest from its mean, stay off the lattice, and have their rows and
columns computed. So an outlier does not stretch the lattice over empty space.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon, matmul
from jaxot._base.records import record
from jaxot._jax.batching import batch_max, branch
from jaxot._jax.xla import top_k
from jaxot._operators.blocks.embedding import Embedding
from jaxot._operators.blocks.gibbs import priced_times
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.rule import picked
from jaxot._operators.energy import CostRange, Scale, finite
from jaxot._operators.kernel import Kernel, Product, Products, Request, Result
from jaxot._operators.lattice.blocks import Chunked
from jaxot._operators.lattice.lattice import Lattice, bounding_box, lattice_for
from jaxot._operators.matrix import CostMatrix
from jaxot._operators.tiled.kernel import TiledKernel, negligible
from jaxot._operators.tiled.matrix import TiledMatrix
from jaxot._platforms.choice import platform

_MOST_DIMENSIONS = 3
_FINEST_ULPS = 16  # the accuracy for a plan's readers and for derivatives: about their rounding
_COARSEST = 1e-3  # the accuracy, however loose a solve's tolerance is
_TILES_REACH = 12  # about how wide the tiles that hold a row's mass are, in the lattice's unit


def suits_lattice(embedding: Embedding) -> bool:
    """Whether the kernel is a Gaussian, on enough points that even one block could pay."""
    (n, d), m = embedding.x.shape, len(embedding.y)
    is_gaussian = embedding.p == 2 and embedding.period is None and embedding.is_exact
    return is_gaussian and d <= _MOST_DIMENSIONS and _blocks_in_a_pass(n, m, d) >= 1


def _blocks_in_a_pass(n: int, m: int, d: int) -> float:
    """How many blocks take as long as a pass over all the pairs."""
    return n * m / ((n + m) * platform().pairs_per_block_visit[d - 1])


class _LatticeSide(NamedTuple):
    chunked: Chunked
    far: jax.Array  # the indices of the points that are off the lattice
    size: int


def _in_chunks(x: jax.Array, padding: float) -> jax.Array:
    size = min(platform().lattice_chunk_points, len(x))
    return jnp.pad(x, (0, -len(x) % size), constant_values=padding).reshape(-1, size)


class LatticeGibbs(NamedTuple):
    """A kernel in its frames, with its lattice."""

    pairs: BlockMatrix  # the same kernel, pair by pair
    rows: _LatticeSide
    cols: _LatticeSide
    lattice: Lattice

    @property
    def T(self) -> "LatticeGibbs":
        return LatticeGibbs(self.pairs.T, self.cols, self.rows, self.lattice.T)

    def times(self, x: jax.Array) -> jax.Array:
        return self._with_far_points(self._near_times(x), x, None)

    def priced_times(self, prices: BlockMatrix, thin: Pair, x: jax.Array) -> jax.Array:
        """`(prices * K) @ x`, for prices that are `U @ V.T` with `thin = (U, V)`."""
        near = (thin[0] * jax.vmap(self._near_times, 1, 1)(thin[1] * x[:, None])).sum(1)
        return self._with_far_points(near, x, prices)

    def _near_times(self, x: jax.Array) -> jax.Array:
        product: jax.Array = self.lattice.times(
            self.rows.chunked, self.cols.chunked, _in_chunks(x, 0)
        )
        return product.ravel()[: self.rows.size]

    def _with_far_points(
        self, near: jax.Array, x: jax.Array, prices: BlockMatrix | None
    ) -> jax.Array:
        def times(part: Callable[[BlockMatrix], jax.Array], x: jax.Array) -> jax.Array:
            block = part(self.pairs)
            return matmul(block, x) if prices is None else priced_times(block, part(prices), x)

        from_far_cols = times(
            lambda M: M.between(M.rows, picked(M.cols, self.cols.far)), x[self.cols.far]
        )
        at_far_rows = times(lambda M: M.block_at(self.rows.far), x)
        return (near + from_far_cols).at[self.rows.far].set(at_far_rows, unique_indices=True)


@record
class LatticeMatrix(TiledMatrix):
    def kernel(self, cost_range: CostRange) -> Kernel:
        return super().kernel(cost_range) if self.maps else LatticeKernel(self, self.T, cost_range)

    def trimmed_times(
        self, scale: Scale, frames: Pair, x: jax.Array, multiplier: CostMatrix | None = None
    ) -> jax.Array:
        def on_tiles() -> jax.Array:
            return TiledMatrix.trimmed_times(self, scale, frames, x, multiplier)

        thin = None if multiplier is None else _thin_factors(multiplier)
        if multiplier is not None and thin is None:
            return on_tiles()
        K = self.on_lattice(scale, frames, jnp.zeros((), x.dtype))

        def on_lattice() -> jax.Array:
            if thin is None:
                return K.times(x)
            assert isinstance(multiplier, BlockMatrix)
            return K.priced_times(multiplier, thin, x)

        return branch(batch_max(~K.lattice.is_sound), on_tiles, on_lattice)

    def on_lattice(self, scale: Scale, frames: Pair, accuracy: jax.Array) -> LatticeGibbs:
        """The kernel with its lattice, which is not sound if the tiles would be faster."""
        found = self.formula.rule.embedding(self.formula.x, self.formula.y)
        assert found is not None
        stretch, (F, G) = jnp.sqrt(found.factor * scale.bits), self._with_offsets(scale, frames)
        (p, row_origin, far_rows), (q, col_origin, far_cols) = map(_about_mean, (found.x, found.y))
        # With s from one origin to the other, the energy is `|p - q| ** 2 + 2 s @ (p - q) + s @ s`.
        p, q, s = stretch * p, stretch * q, stretch * (row_origin - col_origin)
        row_logs = (F - lax.square(s).sum()) - 2 * (p * s[None]).sum(1)
        rows, cols = _side(p, row_logs, far_rows), _side(q, G + 2 * (q * s[None]).sum(1), far_cols)
        held = lax.stop_gradient((rows.chunked, cols.chunked))
        affordable, room = _affordable_blocks(*held, self.shape)
        lattice = lattice_for(*held, _bounded(accuracy), negligible(accuracy), affordable, room)
        return LatticeGibbs(self.gibbs(scale, frames), rows, cols, lattice)

    def _with_offsets(self, scale: Scale, frames: Pair) -> Pair:
        """The frames as floats, plus the energy that the reference and any offsets take off."""
        F, G = (frame.astype(scale.bits.dtype) for frame in frames)
        F += scale.bits * sum((x.row[0] for x in self.maps), scale.reference)
        return F, G + scale.bits * sum(x.col[0] for x in self.maps)


def _bounded(accuracy: jax.Array) -> jax.Array:
    return jnp.clip(accuracy, _FINEST_ULPS * epsilon(accuracy), _COARSEST)


def _about_mean(points: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The points less the mean of those that are not far, that mean, and which points are far."""
    held, count = lax.stop_gradient(points), min(platform().far_points, len(points) // 2)
    _, far = top_k(lax.square(held - held.mean(0, keepdims=True)).sum(1), count)
    is_near = jnp.ones(len(points), bool).at[far].set(False)[:, None]
    origin = jnp.where(is_near, held, 0).sum(0) / (len(points) - count)
    return jnp.where(is_near, points - origin[None], 0), origin, far


def _side(points: jax.Array, logs: jax.Array, far: jax.Array) -> _LatticeSide:
    axes = tuple(_in_chunks(x, 0) for x in points.T)
    return _LatticeSide(
        Chunked(axes, _in_chunks(logs.at[far].set(-np.inf), -np.inf)), far, len(logs)
    )


def _affordable_blocks(
    rows: Chunked, cols: Chunked, shape: tuple[int, int]
) -> tuple[jax.Array, int]:
    """How many blocks take as long as the tiles, and a static bound on that."""
    most = _blocks_in_a_pass(*shape, len(rows.axes))
    # The tiles' share of the pairs, if the points fill their box evenly. Clumps raise it.
    lengths = jnp.minimum(*(high - low for low, high in map(bounding_box, (rows, cols))))
    room = min(math.ceil(most), platform().most_lattice_blocks)
    return jnp.minimum(most * jnp.minimum(_TILES_REACH / lengths, 1).prod(), room), room


def _thin_factors(prices: CostMatrix) -> Pair | None:
    """`(U, V)` with `prices = U @ V.T`, if the prices are the distance less a constant."""
    if not isinstance(prices, BlockMatrix) or prices.bound is not None:
        return None
    thin = prices.formula.rule.factors(prices.formula.x, prices.formula.y)
    if thin is None or any(x.function is not finite for x in prices.maps):
        return None
    U, V = thin
    for entry_map in prices.maps:
        U = jnp.hstack([U, -entry_map.scalars[0] * jnp.ones_like(U[:, :1])])
        V = jnp.hstack([V, jnp.ones_like(V[:, :1])])
    return U, V


@record
class LatticeKernel(TiledKernel):
    matrix: LatticeMatrix

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        K = self.matrix.on_lattice(request.scale, request.frames, request.accuracy)
        products = Products(
            lambda v: Product(K.times(v)),
            lambda u: Product(K.T.times(u)),
            relative_error=_bounded(request.accuracy),
        )
        return branch(
            batch_max(~K.lattice.is_sound),
            lambda: TiledKernel.with_products(self, use, request),
            lambda: use(products),
        )
