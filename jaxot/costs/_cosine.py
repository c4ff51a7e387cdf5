"""The cosine distance between two sets of vectors."""

from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._base.tangents import substitute, void
from jaxot.costs._clouds import read
from jaxot.costs._cost import SparseCost
from jaxot.costs._full import FullCost
from jaxot.costs._points import points


@overload
def cosine(x: ArrayLike, y: ArrayLike, *, radius: None = None, **options: Any) -> FullCost: ...
@overload
def cosine(x: ArrayLike, y: ArrayLike, *, radius: ArrayLike, **options: Any) -> SparseCost: ...
def cosine(  # type: ignore[misc]
    x: ArrayLike,
    y: ArrayLike,
    *,
    radius: ArrayLike | None = None,
    max_neighbors: int | None = None,
    mask: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    max_entries: int = MAX_ENTRIES,
) -> FullCost | SparseCost:
    """`1 - cos(x, y)`, or with a `radius` the sparse cost `min(1 - cos(x, y), radius)`.

    The other arguments are those of `points`. No vector may be zero, unless `mask` leaves it out.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.cosine([[2, 0]], [[1, 0], [0, 5], [-3, 0]]).todense().round(3))
        [[0. 1. 2.]]
    """
    x, y, keep_x, keep_y = read(x, y, (None, None) if mask is None else mask)
    dtype = checks.working_dtype(x, y)
    if radius is not None:
        radius = checks.positive("radius", radius, dtype) ** 0.5
    sphere = _on_sphere("x", x, keep_x, dtype), _on_sphere("y", y, keep_y, dtype)
    options: Any = {"max_neighbors": max_neighbors, "mask": mask, "max_entries": max_entries}
    return points(*sphere, radius=radius, **options)


def _on_sphere(name: str, vectors: Any, keep: Any, dtype: np.dtype) -> Any:
    """The vectors at the length at which `1 - cos` is their squared distance."""
    xp: Any = jnp if checks.is_traced(vectors, keep) or not isinstance(vectors, np.ndarray) else np
    vectors = vectors.astype(np.float64 if xp is np else dtype)
    if keep is not None:
        vectors = xp.where(xp.asarray(keep)[:, None], vectors, 1)
    largest = abs(vectors if xp is np else lax.stop_gradient(vectors)).max(1, keepdims=True)
    invalid = ~((largest > 0) & (largest < np.inf))
    if xp is np and invalid.any():
        raise ValueError(
            f"{name}[{invalid.argmax()}] is a zero vector, which has no direction. Drop or mask it."
        )
    scaled = vectors / xp.where(invalid, 1, largest)
    scaled = scaled if xp is np else substitute(scaled, invalid, 1)
    on_sphere = scaled / xp.sqrt(2 * (scaled**2).sum(1, keepdims=True))
    return on_sphere.astype(dtype) if xp is np else void(on_sphere, invalid)
