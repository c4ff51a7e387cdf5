"""Names for the array types that recur, and a few small operations on them."""

import functools
from collections.abc import Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._platforms.choice import epsilon_of, extra_error

Pair = tuple[jax.Array, jax.Array]
"""Something for the rows, and the same for the columns."""

Flag = jax.Array | bool
"""A boolean scalar. A Python one is known while tracing, and so leaves code out."""

Tree = TypeVar("Tree")


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on each leaf."""
    chosen: Tree = jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
    return chosen


def total(terms: Iterable[jax.Array]) -> jax.Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, terms)


def uniform_on(points: jax.Array, dtype: np.dtype) -> jax.Array:
    """Equal weights of total 1 on the points where this is true."""
    return jnp.where(points, 1 / points.sum().astype(dtype), 0)


def have_one_type(*trees: object) -> bool:
    """Whether these pytrees have the same structure, shapes and dtypes."""
    types = {
        (
            jax.tree.structure(tree),
            *((np.shape(x), jnp.result_type(x)) for x in jax.tree.leaves(tree)),
        )
        for tree in trees
    }
    return len(types) == 1


def matmul(x: jax.Array | np.ndarray, y: jax.Array | np.ndarray) -> jax.Array:
    """`x @ y` in full precision. A TPU's default is bfloat16."""
    return jnp.matmul(x, y, precision="highest")


def norm(x: jax.Array) -> jax.Array:
    """The Euclidean length, without overflow or underflow."""
    largest = jnp.maximum(jnp.abs(x).max(), tiny(x))
    return largest * jnp.sqrt(jnp.square(x / largest).sum())


def epsilon(x: jax.Array) -> float:
    """The spacing of the dtype's numbers at 1."""
    return epsilon_of(x.dtype)


def extra_ulps(primitive: str, x: jax.Array) -> jax.Array | float:
    """What an accelerator may add to the error of a primitive in this dtype. A CPU adds nothing."""
    return extra_error(primitive, x.dtype) * (1 / epsilon(x))


def tiny(x: jax.Array) -> float:
    """The dtype's smallest normal number. Anything below it may be flushed to zero."""
    return float(np.finfo(x.dtype).tiny)


def is_positive(x: jax.Array) -> jax.Array:
    """Whether `x` is finite and above zero, with a finite inverse."""
    return (x >= tiny(x)) & (x < np.inf)
