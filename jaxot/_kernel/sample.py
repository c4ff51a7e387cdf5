"""Independent draws of pairs, in proportion to a plan's mass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max, branch, loop
from jaxot._base.powers import power_of_two
from jaxot._kernel.coupling import Coupling
from jaxot._kernel.parts import Term, background, dense_rows, is_dense
from jaxot._kernel.product import entry
from jaxot._layouts.blocks import block_numbers
from jaxot._layouts.layout import at

_WIDTH = 16
_DRAWS = 2**10  # that one block of dense rows serves at a time


def _tables(mass: jax.Array) -> list[jax.Array]:
    """A tree of running sums along the last axis. One long sum would round small masses away."""
    tables: list[jax.Array] = []
    while not tables or mass.shape[-1] > 1:
        mass = jnp.pad(mass, [(0, 0)] * (mass.ndim - 1) + [(0, -mass.shape[-1] % _WIDTH)])
        runs, ones = mass.reshape(*mass.shape[:-1], -1, _WIDTH), np.tri(_WIDTH, dtype=mass.dtype)
        # On CPU, a cumulative sum is several times slower than this product.
        tables.append(jnp.matmul(runs, ones.T, precision="highest"))
        mass = tables[-1][..., -1]
    return tables[::-1]


def _descend(key: jax.Array, tables: list[jax.Array], count: int, *rows: jax.Array) -> jax.Array:
    place = jnp.zeros(count, np.int32)
    uniforms = jax.random.uniform(key, (len(tables), count, 1), tables[0].dtype)
    for table, uniform in zip(tables, uniforms, strict=True):
        running = table.at[*rows, place].get(mode="clip")
        passed = (running <= uniform * running[:, -1:]) & (running < running[:, -1:])
        place = place * _WIDTH + passed.astype(np.float32).sum(1).astype(np.int32)
    return place


def _categorical(key: jax.Array, mass: jax.Array, count: int) -> jax.Array:
    return _descend(key, _tables(mass), count)


def pairs(plan: Coupling, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    if is_dense(plan):
        return _from_rows(plan, key, count)
    if not plan.factors.has_kernel:
        return _from_mixture(plan, key, count, [], [])
    dear = not plan.pattern.is_cheap and (plan.costs.stored > plan.costs.background).any()
    if dear is False:
        return _over_background(plan, key, count)
    ways = _between_entries, _over_background
    return branch(batch_max(dear), *(lambda way=way: way(plan, key, count) for way in ways))


def _from_rows(plan: Coupling, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Draw the rows, and then visit them in order, so that each is computed about once."""
    (n, m), block, (first, second) = plan.pattern.shape, dense_rows(plan), jax.random.split(key)
    rows = _categorical(first, plan.row_sums(), count)
    ordered, order = lax.sort_key_val(rows, lax.iota(np.int32, count))
    height = min(max(block_numbers() // (m * plan.costs.formula.rule.width), 1), n, count)
    size = min(max(_DRAWS, 2 * count * height // n), count)
    # Numbering the distinct rows lets a block skip those that were not drawn.
    number = jnp.cumsum(jnp.diff(ordered, prepend=ordered[:1]) > 0, dtype=np.int32)
    distinct = jnp.zeros(min(n, count), np.int32).at[number].set(ordered)

    def serve(state: Any) -> Any:
        start, cols = state
        draws, lowest = start + lax.iota(np.int32, size), at(number, start)
        tables = _tables(block(at(distinct, lowest + lax.iota(np.int32, height))))
        local = at(number, draws) - lowest
        found = _descend(jax.random.fold_in(second, start), tables, size, local)
        served = (local < height) & (draws < count)
        cols = cols.at[jnp.where(served, at(order, draws), count)].set(found, mode="drop")
        return start + served.sum(dtype=np.int32), cols

    start = jnp.int32(0), jnp.zeros(count, np.int32)
    return rows, loop(lambda state: batch_max(state[0] < count), serve, start)[1]


def _from_mixture(plan: Coupling, key: jax.Array, count: int, lists: Any, spans: Any) -> Any:
    """Draw from lists of rows, columns and masses, and from `spans`, whose columns come later.

    A span is rows, masses, and a function from a key and some of its items to their columns.
    """
    if plan.factors.listed:
        lists = [*lists, plan.factors.listed]
    for p, q in plan.factors.extra:
        own = lax.iota(np.int32, len(p)), p * q.sum()
        spans = [*spans, (*own, lambda key, _, q=q: _categorical(key, q, count))]
    spans = [*spans, *((i, mass, lambda _, items, j=j: at(j, items)) for i, j, mass in lists)]
    spans = [span for span in spans if len(span[0])]
    first, *keys = jax.random.split(key, 1 + len(spans))
    items = _categorical(first, jnp.concatenate([span[1] for span in spans]), count)
    rows = cols = jnp.zeros_like(items)
    for (i, _, draw), own_key in zip(spans, keys, strict=True):
        rows = jnp.where(items >= 0, at(i, items), rows)
        cols = jnp.where(items >= 0, draw(own_key, items), cols)
        items -= len(i)
    return rows, cols


def _stored(plan: Coupling) -> tuple[jax.Array, ...]:
    """The stored pairs, their energies, and their mass in the kernel."""
    (i, j), (n, m) = plan.pattern.pairs(), plan.pattern.shape
    (row, col), _, _, left, right, *_ = plan.factors
    energies = plan.pattern.entries(plan.energies.stored)
    mass = entry(energies, at(row, i), at(left, i), at(col, j), at(right, j))
    real = (i < n) & (j < m)
    return jnp.where(real, i, n), j, energies, jnp.where(real, mass, 0)


def _over_background(plan: Coupling, key: jax.Array, count: int) -> Any:
    """With no dear entry, the kernel is its background everywhere, and more on stored pairs."""
    (i, j, energies, mass), term = _stored(plan), background(plan)
    mass *= -jnp.expm1(jnp.minimum(energies - term.energy, 0) * np.log(2).item())
    mantissa, level = term.columns()
    weights, every = (
        mantissa * power_of_two(level - level.max(), mass.dtype),
        lax.iota(np.int32, len(term.left)),
    )
    totals = entry(term.energy, term.frames[0], term.left, level.max(), weights.sum())
    span = every, totals, lambda key, _: _categorical(key, weights, count)
    return _from_mixture(plan, key, count, [(i, j, mass)], [span])


def _between_entries(plan: Coupling, key: jax.Array, count: int) -> Any:
    """The background on each run of columns between a row's entries. Nothing is subtracted."""
    (i, j, _, mass), term, (n, m) = _stored(plan), background(plan), plan.pattern.shape
    every = lax.iota(np.int32, n)
    rows, ends = lax.sort(
        (jnp.append(i, every), jnp.append(j, jnp.full_like(every, m))), num_keys=2
    )
    starts = jnp.where(jnp.diff(rows, prepend=rows[:1] - 1) > 0, 0, jnp.roll(ends, 1) + 1)
    tree, top = _log_tree(term)
    bits = _cover(tree, starts, ends)[0] + (
        (at(term.frames[0], rows) + top).astype(mass.dtype) - term.energy
    )
    totals = jnp.where(rows < n, jnp.exp2(bits + jnp.log2(at(term.left, rows))), 0)

    def draw(key: jax.Array, items: jax.Array) -> jax.Array:
        leaves, (first, second) = len(tree) // 2, jax.random.split(key)

        def down(k: jax.Array, node: jax.Array) -> jax.Array:
            luck = jax.random.uniform(jax.random.fold_in(second, k), node.shape, tree.dtype)
            goes_left = jnp.log2(luck) < at(tree, 2 * node) - at(tree, node)
            return jnp.where(node < leaves, 2 * node + (~goes_left).astype(np.int32), node)

        node = _cover(tree, at(starts, items), at(ends, items), first)[1]
        return lax.fori_loop(0, leaves.bit_length(), down, node) - leaves

    return _from_mixture(plan, key, count, [(i, j, mass)], [(rows, totals, draw)])


def _log_tree(term: Term) -> tuple[jax.Array, jax.Array]:
    """A binary heap of the logarithms of the columns' sums, less a level that it also returns."""
    mantissa, level = term.columns()
    logs = jnp.log2(mantissa) + (level - level.max()).astype(mantissa.dtype)
    spare = (1 << (len(logs) - 1).bit_length()) - len(logs)
    tiers = [jnp.pad(logs, (0, spare), constant_values=-np.inf)]
    while len(tiers[-1]) > 1:
        tiers.append(jnp.logaddexp2(tiers[-1][::2], tiers[-1][1::2]))
    return jnp.concatenate([tiers[-1], *tiers[::-1]]), level.max()


def _cover(tree: jax.Array, starts: jax.Array, ends: jax.Array, key: Any = None) -> Any:
    """The sum of each range of leaves. With a key, also a node of its cover, drawn by mass."""
    leaves = len(tree) // 2

    def climb(k: jax.Array, state: Any) -> Any:
        total, chosen, low, high = state
        for side, (node, odd) in enumerate(((low, low & 1), (high - 1, high & 1))):
            own = jnp.where((odd == 1) & (low < high), at(tree, node), -np.inf)
            total = jnp.logaddexp2(total, own)
            if key is not None:
                luck = jax.random.uniform(
                    jax.random.fold_in(key, 2 * k + side), low.shape, tree.dtype
                )
                chosen = jnp.where(jnp.log2(luck) < own - total, node, chosen)
        return total, chosen, (low + 1) >> 1, high >> 1

    start = (
        jnp.full(starts.shape, -np.inf, tree.dtype),
        starts + leaves,
        starts + leaves,
        ends + leaves,
    )
    return lax.fori_loop(0, leaves.bit_length(), climb, start)[:2]
