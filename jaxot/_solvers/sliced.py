"""The exact optimum on a line, and its mean over the projections of two clouds."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks, labels
from jaxot._base.arrays import is_positive
from jaxot._base.checks import AnyArray
from jaxot._base.powers import clamp, largest_exponent
from jaxot._base.programs import layer_jit
from jaxot._base.tangents import divide, nan_if, substitute
from jaxot._jax.xla import everywhere
from jaxot._line.slices import mean_cost
from jaxot._line.staircase import Weighted, transport_cost
from jaxot._solvers import measures
from jaxot.costs._clouds import difference
from jaxot.costs._from_clouds import Cloud
from jaxot.costs._source import zero_unless_finite


def wasserstein_1d(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    p: float = 2,
    normalize: bool = False,
) -> jax.Array:
    """The exact, unregularised optimum between two weighted sets of numbers, by sorting.

        min sum(P[i, j] * |x[i] - y[j]| ** p)  over P >= 0 with P 1 = a and P.T 1 = b

    No root is taken, as in `approx_ot`. It takes time n log n, and is differentiable in the points
    and the weights, in both modes. Where points or cumulative weights tie there is a kink, and the
    gradient is that of one side of it. At a weight of zero it is the one-sided one.

    Args:
        x: The n positions, `(n,)` or `(n, 1)`.
        y: The m positions.
        a: The n weights, or None for uniform weights of total 1.
        b: The m weights. They are rescaled to the total of `a`, from which theirs may differ by a
            relative 1e-4.
        p: The power of the distance, at least 1. It is static under `jit`.
        normalize: Divide `a` and `b` by their totals, differentiably.

    Returns:
        A scalar. It is NaN if a traced input is invalid.

    Examples:
        >>> import jaxot
        >>> print(jaxot.wasserstein_1d([0.0, 1.0], [3.0], p=1))
        2.5

    References:
        - Peyré and Cuturi, "Computational optimal transport", 2019, section 2.6.
    """
    clouds = measures.read_clouds({"x": x, "y": y})
    if clouds[0].shape[1] != 1:
        raise ValueError(
            f"x has shape {clouds[0].shape}, but must hold one number for each point. For clouds "
            "use sliced_wasserstein, and for a batch of lines jax.vmap."
        )
    _warn_of_labels(x, y, a, b)
    return _optimum(_read_power(p), _TwoClouds.check(clouds, a, b, normalize), None)


def sliced_wasserstein(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    directions: int | ArrayLike = 128,
    key: jax.Array | None = None,
    p: float = 2,
    normalize: bool = False,
) -> jax.Array:
    """The mean of the exact optima between two clouds' projections on some lines.

        mean over unit directions u of  wasserstein_1d(x @ u, y @ u, a, b, p=p)

    No root is taken. Each direction takes time n log n. They are taken a block at a time, so memory
    grows only by the directions themselves. The result is differentiable in the points, the weights
    and the directions, in both modes.

    Args:
        x: The first cloud, `(n, d)` or `(n,)`.
        y: The second cloud, `(m, d)` or `(m,)`.
        a: The n weights, or None for uniform weights of total 1.
        b: The m weights, with the same total to a relative 1e-4.
        directions: A `(k, d)` array, whose rows are scaled to length 1. Or a count k, static under
            `jit`, which stands for `jax.random.normal(key, (k, d))`.
        key: A JAX random key, for a count of directions. In training, pass a new one in each step.
        p: The power of the distance, at least 1. It is static under `jit`.
        normalize: Divide `a` and `b` by their totals, differentiably.

    Returns:
        A scalar. It is NaN if a traced input is invalid.

    Examples:
        >>> import jaxot, numpy as np
        >>> x = np.array([[0.0, 0.0], [1.0, 2.0]])
        >>> print(jaxot.sliced_wasserstein(x, x + np.array([2.0, 0.0]), directions=np.eye(2)))
        2.0

    References:
        - Rabin, Peyré, Delon and Bernot, "Wasserstein barycenter and its application to texture
          mixing", SSVM 2011.
    """
    clouds = measures.read_clouds({"x": x, "y": y})
    _warn_of_labels(x, y, a, b)
    given, power = _TwoClouds.check(clouds, a, b, normalize), _read_power(p)
    lines = _read_directions(directions, key, clouds[0].shape[1], given.x[0].dtype)
    return _optimum(power, given, lines)


def _warn_of_labels(x: object, y: object, a: object, b: object) -> None:
    labels.warn_if_reordered("x", x, "a", a, "index")
    labels.warn_if_reordered("y", y, "b", b, "index")


def _read_power(p: object) -> float:
    if checks.is_traced(p):
        raise TypeError("p cannot be traced. Make it static.")
    power = float(checks.to_numpy(checks.scalar("p", p, np.dtype(np.float64))))
    if not 1 <= power < np.inf:
        raise ValueError(
            f"p must be finite and at least 1, but is {p}. Below 1, sorting does not give the "
            "optimum: use approx_ot."
        )
    return power


def _read_directions(given: object, key: jax.Array | None, d: int, dtype: np.dtype) -> AnyArray:
    directions = checks.as_array("directions", given)
    if not directions.ndim:
        count = checks.count("directions", given, least=1)
        if key is None:
            raise ValueError(
                f"directions={count} draws them at random, so it needs a key. Pass "
                f"key=jax.random.key(0), or the directions themselves as a (k, {d}) array."
            )
        if not isinstance(key, jax.Array | np.ndarray):
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
        return jax.random.normal(key, (count, d), dtype)
    if directions.ndim != 2 or directions.shape[1] != d or not len(directions):
        must = f"be a count, or (k, {d}): a row for each direction, in the clouds' dimension"
        raise ValueError(f"directions has shape {directions.shape}, but must {must}.")
    narrowed = checks.cast(directions, dtype)
    checks.finite_once_narrowed("directions", directions, narrowed)
    if (host := checks.on_host(narrowed)) is not None and not host.any(1).all():
        raise ValueError(f"directions[{host.any(1).argmin()}] is zero, which is no direction.")
    return narrowed


class _TwoClouds(NamedTuple):
    """The caller's clouds and weights, checked as far as they are concrete."""

    x: Cloud
    y: Cloud
    a: AnyArray | None
    b: AnyArray | None
    normalize: AnyArray

    @classmethod
    def check(cls, clouds: list[AnyArray], a: object, b: object, normalize: object) -> Self:
        x, y = clouds
        rows = measures.read_weights("a", a, len(x), "points of x")
        cols = measures.read_weights("b", b, len(y), "points of y")
        if not (normalizes := checks.flag("normalize", normalize)):
            measures.check_totals("a and b", [rows, cols], checks.mass_tolerance(rows, cols))
        dtype = checks.working_dtype(*(z for z in (x, y, rows, cols) if z is not None))
        parts = measures.with_digits("x", x, dtype), measures.with_digits("y", y, dtype)
        return cls(*parts, rows, cols, np.asarray(normalizes))


class _PreparedCloud(NamedTuple):
    points: Cloud
    weights: jax.Array | None
    total: jax.Array
    is_valid: jax.Array

    @classmethod
    def of(cls, given: Cloud, weights: AnyArray | None) -> Self:
        (points, has_bad_point), dtype = zero_unless_finite(given), given[0].dtype
        if weights is None:
            return cls(points, None, jnp.ones((), dtype), ~has_bad_point)
        own = jnp.asarray(weights, dtype)
        _, total, are_valid = measures.Shares.of(own)  # shares would round, and so break ties
        return cls(points, substitute(own, ~are_valid, 1), total, ~has_bad_point & are_valid)

    @property
    def counted(self) -> jax.Array:
        """A column that says which points have weight."""
        is_all = jnp.ones(len(self.points[0]), bool)
        return (is_all if self.weights is None else self.weights > 0)[:, None]

    def about(self, origin: Cloud) -> Weighted:
        """A point without weight is brought near enough that its projections do not overflow."""
        points = difference(self.points, origin)
        reach = 2.0 ** largest_exponent(points.dtype)
        return Weighted(jnp.where(self.counted, points, clamp(points, -reach, reach)), self.weights)


def _unit_rows(directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The directions at length 1, and whether all are valid."""
    sizes = jnp.abs(lax.stop_gradient(directions)).max(1, keepdims=True)
    is_valid = everywhere(is_positive(sizes))
    scaled = divide(substitute(directions, ~is_valid, 1), jnp.where(is_valid, sizes, 1))
    return scaled / jnp.linalg.norm(scaled, axis=1, keepdims=True), is_valid


@layer_jit
def _optimum(p: float, given: _TwoClouds, directions: AnyArray | None) -> jax.Array:
    """Without `directions`, the clouds are on a line."""
    rows, cols = _PreparedCloud.of(given.x, given.a), _PreparedCloud.of(given.y, given.b)
    totals_agree = measures.totals_agree(jnp.stack([rows.total, cols.total]), given.a, given.b)
    is_valid = rows.is_valid & cols.is_valid & (totals_agree | given.normalize)
    origin = measures.origin_of(rows.points, rows.counted)
    x, y = rows.about(origin), cols.about(origin)
    if directions is None:
        x, y = (side._replace(points=side.points[:, 0]) for side in (x, y))
        cost = transport_cost(x, y, p)
    else:
        units, are_valid = _unit_rows(jnp.asarray(directions))
        cost, is_valid = mean_cost(x, y, units, p), is_valid & are_valid
    return nan_if(jnp.where(given.normalize, 1, rows.total) * cost, ~is_valid)
