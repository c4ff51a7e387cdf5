"""The arguments that relax the marginals: `unbalanced` and `mass`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.tangents import substitute

MASS_SLACK = 1e-5  # by which a mass that is meant to be a whole total may pass it


def penalties(rho: Any) -> tuple[Any, ...] | None:
    """One for both sides, or one for each. Two that keep their constraints are none."""
    if not is_pair(rho):
        return None if rho is None else (rho,)
    if len(rho) != 2:
        raise ValueError(f"unbalanced must be rho or (rho_a, rho_b), but has {len(rho)} numbers.")
    return None if all(map(_is_infinite, rho)) else tuple(rho)


def is_pair(rho: Any) -> bool:
    return isinstance(rho, tuple | list) or (np.ndim(rho) == 1 and len(rho) == 2)


def _is_infinite(x: Any) -> bool:
    host = (
        checks.on_host(x) if isinstance(x, float | np.floating | np.ndarray | jax.Array) else None
    )
    return host is not None and host.ndim == 0 and bool(host == np.inf)


def penalty(rho: Any, dtype: np.dtype, paired: bool) -> Any:
    if isinstance(rho, bool):
        raise TypeError("unbalanced is the penalty rho in cost units, or None, not a flag.")
    if paired and _is_infinite(rho):
        return np.asarray(np.inf, dtype)
    return checks.positive("unbalanced", rho, dtype, hint="None means balanced.")


def finite_penalties(rho: jax.Array, reg: jax.Array, totals: Any) -> tuple[jax.Array, jax.Array]:
    """Both sides', with inf made so large that nothing gives way; and if they are valid."""
    rho, limits = jnp.broadcast_to(rho, (2,)), jnp.finfo(reg.dtype)
    kept, empty = rho == np.inf, jnp.stack(totals) <= limits.tiny
    valid = (is_positive(rho) | kept).all() & ~kept.all() & ~(kept & ~empty & empty[::-1]).any()
    rho = substitute(rho, ~valid, 1)
    huge = jnp.minimum(jnp.maximum(reg, rho.min()) / limits.eps**2, limits.max / 1e4)
    return jnp.where(rho == np.inf, lax.stop_gradient(huge), rho), valid


def check_mass(mass: Any, a: Any, b: Any) -> None:
    hosts = [checks.on_host(x) if x is not None else np.ones(1) for x in (mass, a, b)]
    wanted, *totals = (np.inf if x is None else x.sum(dtype=float) for x in hosts)
    if np.inf > wanted > min(totals) * (1 + MASS_SLACK):
        raise ValueError(
            f"mass is {wanted:.7g}, but can be at most the smaller total, {min(totals):.7g}. "
            "With normalize=True both totals are 1."
        )


def check_one_penalty(rho: Any, solver: str) -> None:
    if is_pair(rho):
        raise TypeError(f"{solver} treats both sides alike, so unbalanced must be one number.")


def is_positive(x: jax.Array) -> jax.Array:
    return (x >= jnp.finfo(x.dtype).tiny) & (x < np.inf)
