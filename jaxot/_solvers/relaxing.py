"""What the caller asks of the marginals: equal totals, `unbalanced`, or `mass`."""

import abc
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import epsilon, is_positive, tiny
from jaxot._base.checks import AnyArray
from jaxot._base.records import record, static
from jaxot._base.tangents import substitute
from jaxot._marginals.capped import Capped, Partial
from jaxot._marginals.fixed import Balanced, Fixed
from jaxot._marginals.marginal import Marginals
from jaxot._marginals.penalised import Penalised, Unbalanced

_MASS_SLACK = 1e-5  # the share by which `mass` may exceed the smaller total, through rounding
_SUM_ULPS = 8  # for summing in the dtype what the host's check summed in float64
_HEADROOM = 1e4  # below the dtype's largest number, for products with a penalty


class Weights(NamedTuple):
    """One side's weights, as shares of their total."""

    shares: jax.Array  # they sum to 1
    total: jax.Array
    masked: jax.Array


class Relaxation(abc.ABC):
    """The kind of marginal constraint. Its numbers have been checked if they are concrete."""

    @abc.abstractmethod
    def marginals(
        self, rows: Weights, cols: Weights, reg: jax.Array, unit: jax.Array
    ) -> tuple[Marginals, jax.Array]:
        """The marginals, and whether they are valid. Costs and `reg` are divided by `unit`."""

    @property
    def allows_empty_side(self) -> bool:
        return False


@record
class EqualTotals(Relaxation):
    tolerance: AnyArray  # relative

    def marginals(
        self, rows: Weights, cols: Weights, reg: jax.Array, unit: jax.Array
    ) -> tuple[Marginals, jax.Array]:
        tolerance = self.tolerance.astype(reg.dtype) + _SUM_ULPS * epsilon(reg)
        is_valid = jnp.abs(rows.total - cols.total) <= tolerance * jnp.maximum(
            rows.total, cols.total
        )
        return Balanced(Fixed(*rows), Fixed(*cols._replace(total=rows.total))), is_valid


@record
class Penalties(Relaxation):
    rhos: tuple[AnyArray, ...]  # one for both sides, or one for each, which may be 0 or inf
    may_free_a_side: bool = static(default=True)  # whether one may be 0

    @property
    def allows_empty_side(self) -> bool:
        return True

    def marginals(
        self, rows: Weights, cols: Weights, reg: jax.Array, unit: jax.Array
    ) -> tuple[Marginals, jax.Array]:
        rho = jnp.broadcast_to(jnp.stack(self.rhos), (2,))
        is_kept, is_empty = rho == np.inf, jnp.stack([rows.total, cols.total]) <= tiny(reg)
        has_no_partner = is_kept & ~is_empty & is_empty[::-1]
        is_free = (rho == 0) & (rho[::-1] != 0) & self.may_free_a_side
        is_valid = (is_positive(rho) | is_kept | is_free).all()
        is_valid &= ~is_kept.all() & ~has_no_partner.any()
        rho, largest = substitute(rho, ~is_valid, unit) / unit, np.finfo(reg.dtype).max / _HEADROOM
        # A side that keeps its constraint gets a penalty so large that nothing gives way.
        rigid = jnp.minimum(jnp.maximum(reg, rho.min()) / epsilon(reg) ** 2, largest)
        rho = jnp.where(rho > largest, lax.stop_gradient(rigid), rho)
        # A free side gets one so small that nothing holds back.
        rho = substitute(rho, is_free & is_valid, lax.stop_gradient(reg) * epsilon(reg) ** 2)
        return Unbalanced(Penalised(*rows, rho[0]), Penalised(*cols, rho[1])), is_valid


@record
class Mass(Relaxation):
    mass: AnyArray
    slack: AnyArray

    def marginals(
        self, rows: Weights, cols: Weights, reg: jax.Array, unit: jax.Array
    ) -> tuple[Marginals, jax.Array]:
        mass, most = jnp.asarray(self.mass), jnp.minimum(rows.total, cols.total)
        is_valid = is_positive(mass) & (mass <= most * (1 + self.slack))
        mass = substitute(mass, ~is_valid, most)
        return Partial(Capped(*rows, mass), Capped(*cols, mass)), is_valid


def read_penalties(unbalanced: object) -> tuple[object, ...]:
    """`unbalanced` as `(rho,)` or `(rho_a, rho_b)`. None and `(inf, inf)` give `()`: balanced."""
    if not _is_pair(unbalanced):
        return () if unbalanced is None else (unbalanced,)
    both = tuple(unbalanced)  # type: ignore[arg-type, var-annotated]
    if len(both) != 2:
        raise ValueError(f"unbalanced must be rho or (rho_a, rho_b), but has {len(both)} numbers.")
    return () if all(map(_is_infinite, both)) else both


def checked_penalties(rhos: tuple[object, ...], dtype: np.dtype) -> Penalties:
    def checked(rho: object) -> AnyArray:
        if isinstance(rho, bool):
            raise TypeError("unbalanced is the penalty rho in cost units, or None, not a flag.")
        if len(rhos) == 2 and _is_infinite(rho):
            return np.asarray(np.inf, dtype)
        hint = "None means balanced."
        return checks.positive("unbalanced", rho, dtype, or_zero=len(rhos) == 2, hint=hint)

    penalties = tuple(map(checked, rhos))
    if all(checks.on_host(rho) == 0 for rho in penalties):
        raise ValueError("unbalanced may leave one side free, with a 0, but not both.")
    return Penalties(penalties)


def checked_mass(
    mass: object, weights: list[AnyArray | None], slack: float, dtype: np.dtype
) -> Mass:
    """Check `mass` against the totals, to a relative `slack`. Weights of None have a total of 1."""
    wanted, slack = checks.positive("mass", mass, dtype), max(slack, _MASS_SLACK)
    known = [np.ones(1) if x is None else checks.on_host(x) for x in weights]
    most = min(np.inf if x is None else float(x.sum(dtype=float)) for x in known)
    if (number := checks.on_host(wanted)) is not None and number > most * (1 + slack):
        raise ValueError(
            f"mass is {number:.7g}, but can be at most the smaller total, {most:.7g}. "
            "With normalize=True both totals are 1."
        )
    return Mass(wanted, np.asarray(slack, dtype))


def without_free_side(relaxation: Relaxation, remedy: str) -> Relaxation:
    """For a solver that cannot leave a side free."""
    if not isinstance(relaxation, Penalties):
        return relaxation
    if any(checks.on_host(rho) == 0 for rho in relaxation.rhos):
        raise ValueError(f"unbalanced must be positive here, but one side has 0. {remedy}")
    return replace(relaxation, may_free_a_side=False)


def check_one_penalty(unbalanced: object, solver: str) -> None:
    if _is_pair(unbalanced):
        raise TypeError(f"{solver} treats both sides alike, so unbalanced must be one number.")


def _is_pair(x: object) -> bool:
    return isinstance(x, tuple | list) or getattr(x, "shape", None) == (2,)


def _is_infinite(x: object) -> bool:
    is_number = isinstance(x, float | np.floating | np.ndarray | jax.Array)
    known = checks.on_host(x) if is_number else None
    return known is not None and known.ndim == 0 and bool(known == np.inf)
