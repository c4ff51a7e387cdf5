"""Weighted clouds, for the functions that take points and not a cost."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks, labels
from jaxot._base.arrays import epsilon, is_positive
from jaxot._base.checks import AnyArray
from jaxot._base.tangents import divide, substitute
from jaxot._jax.xla import everywhere
from jaxot.costs._clouds import read_cloud, split_digits
from jaxot.costs._from_clouds import Cloud

_SUM_ULPS = 8  # for summing in the dtype what the host's check summed in float64


def read_clouds(given: dict[str, object]) -> list[AnyArray]:
    """Clouds in one space, from their names and what the caller passed."""
    clouds = [read_cloud(name, cloud, mask=None)[0] for name, cloud in given.items()]
    first = next(iter(given))
    for name, cloud in zip(given, clouds, strict=True):
        if (d := clouds[0].shape[1]) != cloud.shape[1]:
            raise ValueError(
                f"{first} and {name} need the same dimension, not {d} and {cloud.shape[1]}."
            )
        labels.warn_if_reordered(first, given[first], name, given[name], "columns")
    return clouds


def read_weights(name: str, given: object, count: int, of_what: str) -> AnyArray | None:
    if given is None:
        return None
    weights = checks.as_array(name, given)
    if weights.shape not in ((count,), (count, 1)):
        must = f"have one number for each of the {count} {of_what}"
        raise checks.bad_shape(name, weights, must, (count,))
    return checks.weights(name, weights, (count,))


def with_digits(name: str, array: AnyArray, dtype: np.dtype) -> Cloud:
    """Finite numbers in `dtype`, as parts that keep every digit until an origin is taken off."""
    checks.finite_once_narrowed(name, array, checks.cast(array, dtype))
    return split_digits(array, dtype)  # type: ignore[arg-type]


def origin_of(points: Cloud, counted: jax.Array | bool = True) -> Cloud:
    """An origin whose subtraction loses no digits, as a cloud of one point.

    On each axis it is the `counted` coordinate nearest 0, or 0 itself if they lie on both sides.
    """
    held = lax.stop_gradient(points)
    nearest = jnp.where(counted, jnp.abs(held[0]), np.inf).argmin(0, keepdims=True)
    straddles = (counted & (held[0] < 0)).any(0) & (counted & (held[0] > 0)).any(0)
    return tuple(jnp.where(straddles[None], 0, jnp.take_along_axis(x, nearest, 0)) for x in held)


class Shares(NamedTuple):
    """Weights divided by their totals along a last axis. If any is invalid, all are uniform."""

    shares: jax.Array
    totals: jax.Array
    is_valid: jax.Array

    @classmethod
    def of(cls, x: jax.Array) -> Self:
        totals = x.sum(-1)
        is_valid = everywhere(x >= 0) & everywhere(is_positive(totals))
        x, totals = substitute(x, ~is_valid, 1), substitute(totals, ~is_valid, x.shape[-1])
        return cls(divide(x, totals[..., None]), totals, is_valid)


def check_totals(names: str, weights: Sequence[AnyArray | None], tolerance: float) -> None:
    """Refuse concrete weights whose totals differ. None stands for a total of 1."""
    hosts = (np.ones(1) if x is None else checks.on_host(x) for x in weights)
    totals = [float(host.sum(dtype=np.float64)) for host in hosts if host is not None]
    if totals and max(totals) - min(totals) > tolerance * max(totals):
        raise ValueError(
            f"{names} must have equal totals, but these run from {min(totals):.7g} to "
            f"{max(totals):.7g}. Pass normalize=True."
        )


def totals_agree(totals: jax.Array, *weights: AnyArray | None) -> jax.Array:
    """The traced counterpart of `check_totals`."""
    tolerance = checks.mass_tolerance(*weights) + _SUM_ULPS * epsilon(totals)
    return jnp.ptp(totals) <= tolerance * totals.max()
