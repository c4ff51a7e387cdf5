"""Ranks, sorting and the top k, made smooth by entropic transport on a line."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.arrays import is_positive, tiny, total
from jaxot._base.checks import AnyArray
from jaxot._base.powers import shifted, split
from jaxot._base.programs import layer_jit
from jaxot._base.records import record
from jaxot._base.status import Reportable, Status, report, status_if
from jaxot._base.tangents import nan_if, substitute
from jaxot._line.ranks import RankingPlan, ranking
from jaxot._line.top_k import least_tol, upper_shares
from jaxot._solvers import measures
from jaxot.costs._clouds import difference
from jaxot.costs._from_clouds import Cloud
from jaxot.costs._source import zero_unless_finite

_MOST_NEWTON_STEPS = 50  # of `soft_top_k`, which takes about five


def soft_rank(
    x: ArrayLike,
    *,
    reg: ArrayLike,
    axis: int = -1,
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = 10_000,
    throw: bool = False,
) -> jax.Array:
    """Differentiable ranks along an axis, from 0 for the smallest entry to n - 1 for the largest.

    Standardise the n entries, and n evenly spaced targets, to a mean of 0 and a variance of 1. With
    P the plan of `sinkhorn` between the two, at the squared distance,

        rank[i] = sum_j P[i, j] * j / sum_j P[i, j].

    As `reg` falls, these tend to the hard ranks. Equal entries share the mean of their ranks.

    Args:
        x: An array of any shape. Each of its slices along `axis` is ranked apart.
        reg: The entropic weight. Entries that are within about `sqrt(reg)` standard deviations
            blur together. Start at 0.1.
        axis: The axis to rank along.
        tol: The marginal error to reach, as in `sinkhorn`.
        max_iter: The most iterations to take.
        throw: Raise if a solve stops short, under `jit` too.

    Returns:
        Floats in the shape of `x`. A slice is NaN if its solve stops short, or if it is traced and
        invalid.

    Warns:
        ConvergenceWarning: If a concrete solve stops short.

    Examples:
        >>> import jaxot
        >>> print(jaxot.soft_rank([30.0, 10.0, 20.0, 20.0], reg=0.01).round(2))
        [3.  0.  1.5 1.5]

    References:
        - Cuturi, Teboul and Vert, "Differentiable ranking and sorting using optimal transport",
          NeurIPS 2019.
    """
    given = _OrderingInputs.check(x, axis, reg, tol, max_iter)
    return _ordered("soft_rank", _Ordering(_ranks, axis), given, throw)


def soft_sort(
    x: ArrayLike,
    *,
    reg: ArrayLike,
    axis: int = -1,
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = 10_000,
    throw: bool = False,
) -> jax.Array:
    """A differentiable sort along an axis, in ascending order.

    With the plan P of `soft_rank`, each result is a weighted mean of the entries:

        sorted[j] = sum_i P[i, j] * x[i] / sum_i P[i, j].

    As `reg` falls, this tends to `sort(x)`.

    Args:
        x: An array of any shape. Each of its slices along `axis` is sorted apart.
        reg: The entropic weight, as in `soft_rank`.
        axis: The axis to sort along.
        tol: The marginal error to reach, as in `sinkhorn`.
        max_iter: The most iterations to take.
        throw: Raise if a solve stops short, under `jit` too.

    Returns:
        Floats in the shape and the units of `x`. A slice is NaN if its solve stops short, or if it
        is traced and invalid.

    Warns:
        ConvergenceWarning: If a concrete solve stops short.

    Examples:
        >>> import jaxot
        >>> print(jaxot.soft_sort([30.0, 10.0, 20.0], reg=0.01).round(2))
        [10. 20. 30.]

    References:
        - Cuturi, Teboul and Vert, "Differentiable ranking and sorting using optimal transport",
          NeurIPS 2019.
    """
    given = _OrderingInputs.check(x, axis, reg, tol, max_iter)
    return _ordered("soft_sort", _Ordering(_sorted, axis), given, throw)


def soft_top_k(
    x: ArrayLike, k: int, *, reg: ArrayLike, axis: int = -1, throw: bool = False
) -> jax.Array:
    """A differentiable mask of the k largest entries along an axis.

    Standardise the n entries, and two targets with the weights `n - k` and `k`, to a mean of 0 and
    a variance of 1. The result is each entry's share of the upper target, in the entropic plan at
    the squared distance. For the standardised entries z, that is

        share[i] = sigmoid(2 * gap * (z[i] - threshold) / reg),    gap = n / sqrt(k * (n - k)),

    at the threshold for which the shares sum to k. It is found to the dtype's precision. As `reg`
    falls, they tend to 1 on the k largest entries and to 0 elsewhere. Equal entries share equally.

    Args:
        x: An array of any shape. Each of its slices along `axis` has a mask of its own.
        k: How many entries to select, from 1 to n. It is static under `jit`.
        reg: The entropic weight. Entries within about `reg / gap` standard deviations of the
            threshold are partly selected. Start at 1.
        axis: The axis to select along.
        throw: Raise if a solve stops short, under `jit` too.

    Returns:
        Numbers from 0 to 1 in the shape of `x`. A slice is NaN if its solve stops short, or if it
        is traced and invalid.

    Warns:
        ConvergenceWarning: If a concrete solve stops short.

    Examples:
        >>> import jaxot
        >>> print(jaxot.soft_top_k([30.0, 10.0, 20.0, 20.0], 2, reg=0.1).round(2))
        [1.  0.  0.5 0.5]

    References:
        - Xie, Dai, Chen, Dai, Zhao, Zha, Wei and Pfister, "Differentiable top-k with optimal
          transport", NeurIPS 2020.
    """
    given = _OrderingInputs.check(x, axis, reg, 0, _MOST_NEWTON_STEPS)
    count, n = checks.count("k", k, least=1), given.x[0].shape[axis]
    if count > n:
        raise ValueError(f"k must be from 1 to {n}, the length of axis {axis}, but is {count}.")
    return _ordered("soft_top_k", _Ordering(_top_k, axis, count), given, throw)


class _OrderingInputs(NamedTuple):
    """The arguments, checked as far as they are concrete."""

    x: Cloud
    reg: AnyArray
    tol: AnyArray
    max_iter: AnyArray

    @classmethod
    def check(
        cls, x: object, axis: int, reg: object, tol: object, max_iter: object
    ) -> _OrderingInputs:
        array = checks.as_array("x", x)
        if not -array.ndim <= checks.count("axis", axis, least=-checks.MAX_INDEX) < array.ndim:
            raise ValueError(f"axis is {axis}, but x has shape {array.shape}.")
        checks.fixed_sizes("x", array.shape[axis])
        if not array.shape[axis]:
            raise ValueError(f"x has shape {array.shape}, so it has no entries along axis {axis}.")
        dtype, host = checks.working_dtype(array), checks.on_host(array)
        return cls(
            measures.with_digits("x", array if host is None else host, dtype),
            checks.positive("reg", reg, dtype),
            checks.positive("tol", tol, dtype, or_zero=True),
            checks.iteration_limit("max_iter", max_iter),
        )


class _Slice(NamedTuple):
    """One slice, `origin + 2 ** exponent * scaled`. Unlike standardising, this rounds nothing."""

    scaled: jax.Array  # between -1 and 1
    origin: jax.Array
    exponent: jax.Array
    deviation: jax.Array  # the standard one, of `scaled`. It is 1 for a constant slice.

    @classmethod
    def of(cls, x: Cloud) -> _Slice:
        origin = measures.origin_of(x)
        moved = difference(x, origin)
        size = jnp.abs(lax.stop_gradient(moved)).max()
        exponent = jnp.where(size >= tiny(size), split(size, 1)[1], 0)
        variance = (scaled := shifted(moved, -exponent)).var()
        return cls(scaled, total(origin), exponent, jnp.sqrt(jnp.where(variance > 0, variance, 1)))


@record
class _Ending(Reportable):
    """How a slice's solve ended."""

    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


class _Ordering(NamedTuple):
    """What a program is compiled for."""

    on_slice: Callable[[_Slice, _OrderingInputs, int], tuple[jax.Array, _Ending]]
    axis: int
    k: int = 0  # only `_top_k` reads it


def _ordered(name: str, method: _Ordering, given: _OrderingInputs, throw: object) -> jax.Array:
    throws = checks.flag("throw", throw)
    result, worst = _on_slices(method, given)
    report(name, worst, given, throws, inapplicable=("normalize=True", "forbid"))
    return result


@layer_jit
def _on_slices(method: _Ordering, given: _OrderingInputs) -> tuple[jax.Array, _Ending]:
    """The result, and the worst of the slices' endings."""
    reg = jnp.asarray(given.reg)
    checked = given._replace(reg=substitute(reg, ~is_positive(reg), 1))

    def on_slice(x: Cloud) -> tuple[jax.Array, _Ending]:
        x, has_bad_entry = zero_unless_finite(x)
        result, end = method.on_slice(_Slice.of(x), checked, method.k)
        status = status_if(has_bad_entry | ~is_positive(reg), Status.INVALID_INPUT, end.status)
        return nan_if(result, status != Status.CONVERGED), _Ending(end.error, end.n_iter, status)

    parts = tuple(jnp.moveaxis(part, method.axis, -1) for part in given.x)
    shape = parts[0].shape
    results, endings = jax.vmap(on_slice)(tuple(part.reshape(-1, shape[-1]) for part in parts))
    worst = jax.tree.map(lambda x: x.max(initial=0), lax.stop_gradient(endings))
    return jnp.moveaxis(results.reshape(shape), -1, method.axis), worst


def _onto_ranks(x: _Slice, given: _OrderingInputs) -> tuple[RankingPlan, _Ending]:
    """With z the standardised x, and targets `gap` apart, the cost is `-2 * gap * z[i] * j`."""
    gap = math.sqrt(12 / max(len(x.scaled) ** 2 - 1, 1))
    limits = jnp.asarray(given.tol), jnp.asarray(given.max_iter)
    found = ranking(x.scaled, given.reg * x.deviation / (2 * gap), *limits)
    return found, _Ending(found.solution.error, found.solution.n_iter, found.solution.status)


def _ranks(x: _Slice, given: _OrderingInputs, _: int) -> tuple[jax.Array, _Ending]:
    found, ending = _onto_ranks(x, given)
    return found.ranks(), ending


def _sorted(x: _Slice, given: _OrderingInputs, _: int) -> tuple[jax.Array, _Ending]:
    found, ending = _onto_ranks(x, given)
    return x.origin + shifted(found.sorted(x.scaled), x.exponent), ending


def _top_k(x: _Slice, given: _OrderingInputs, k: int) -> tuple[jax.Array, _Ending]:
    if k == (n := len(x.scaled)):
        return 1 + 0 * x.scaled, _Ending(0 * x.deviation, jnp.int32(0), jnp.int32(Status.CONVERGED))
    gap = n / math.sqrt(k * (n - k))
    slope = 2 * gap / (given.reg * x.deviation)
    shares, end = upper_shares(x.scaled, k, slope, jnp.asarray(given.max_iter))
    status = status_if(end.error <= least_tol(shares), Status.CONVERGED, Status.PRECISION_LIMIT)
    return shares, _Ending(end.error, end.n_iter, status)
