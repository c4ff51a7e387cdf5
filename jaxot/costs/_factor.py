"""The positive number that a cost is multiplied or divided by."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import is_positive, tiny
from jaxot._base.records import record, static
from jaxot._base.tangents import divide, substitute
from jaxot.costs._entry_checks import extra_roundings, unit_roundoff

DIGITS_ERROR = 2.0**-46  # relative: of a float64 that is held in two float32 parts


@record
class Factor:
    """The caller's number, or its reciprocal if it `divides`."""

    digits: jax.Array  # (2,): the number's leading digits, and the rest
    divides: bool = static()

    @classmethod
    def read(cls, given: object, dtype: np.dtype, *, divides: bool) -> Self:
        name = "The divisor of a cost" if divides else "The factor of a cost"
        number = checks.as_array(name, given)
        if number.shape:
            raise ValueError(
                f"{name} must be a scalar, but has shape {number.shape}. For a factor that differs "
                "by pair, use costs.dense or costs.pairwise. For a batch of factors, use jax.vmap."
            )
        known = checks.exact_on_host(name, number)
        is_negative = known is not None and known < 0
        hint = "To maximise a score, build the cost from its negative." if is_negative else ""
        leading = checks.positive(name, given, dtype, hint=hint)
        if known is not None:
            leading = known.astype(dtype)
            return cls(checks.to_device(np.array([leading, known - leading], dtype)), divides)
        rest = lax.stop_gradient(number - leading.astype(number.dtype)).astype(dtype)
        return cls(jnp.stack([leading, rest]), divides)

    def value(self, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
        """What to multiply by, and whether that is invalid. If it is, it is replaced with 1."""
        number = self.digits.astype(dtype).sum()
        invalid = ~(is_positive(number) & is_positive(1 / number))
        number = substitute(number, invalid, 1)
        return (divide(jnp.ones_like(number), number) if self.divides else number), invalid

    def error(self, dtype: np.dtype) -> jax.Array:
        """A bound on the relative error of `value`: from the digits, their sum and the division."""
        digits = self.digits.astype(dtype)
        roundings = 3 + (extra_roundings("div", digits) if self.divides else 0)
        if self.digits.dtype == dtype:
            return jnp.asarray(roundings * unit_roundoff(dtype), dtype)
        # The digits may be coarser than this dtype, and their second part may have underflowed.
        lost = DIGITS_ERROR + tiny(self.digits) / lax.stop_gradient(jnp.abs(digits[0]))
        return roundings * unit_roundoff(dtype) + lost

    def on_host(self) -> float | None:
        """`value` in float64, to within `DIGITS_ERROR`. None if that cannot be had."""
        digits = checks.known(self.digits)
        least = tiny(self.digits) / DIGITS_ERROR  # below which the second part underflows
        if digits is None or not least < (number := float(digits.sum(dtype=np.float64))) < np.inf:
            return None
        return 1 / number if self.divides else number
