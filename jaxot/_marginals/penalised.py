"""Unbalanced transport: a side pays `rho * KL(marginal | weights)` for leaving its weights.

Its target is then `weights * exp(-potential / (rho + reg))`. Normalising that leaves the total mass
and the translation of the potentials to a closed form, so a large rho converges as fast as the
balanced problem.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon, tiny
from jaxot._base.records import record
from jaxot._base.tangents import divide, log_of_mass, substitute, variation
from jaxot._jax.xla import everywhere
from jaxot._marginals.marginal import (
    Linearised,
    Marginals,
    Response,
    SmoothMarginal,
    Solved,
)
from jaxot._marginals.side import Side
from jaxot._operators.energy import FORBIDDEN_ENERGY

_UNREACHABLE = 100  # in rho: the potential of a point that moves no mass
_LARGEST_START = 25  # in rho. A higher start leaves a point too little mass to show in the error.
_NEARLY_FLAT = 1e-3  # of rho + reg. Within it, the mean is the better guess at the soft minimum.
_EXPONENT_RANGE = 0.6  # in nats, for each bit of the dtype's range: a little under log(2)


@record
class Elastic(Response):
    """The target gives way by a share `1 - stiffness` of the change."""

    stiffness: jax.Array  # rho / (rho + reg)

    conserves_mass: ClassVar[bool] = False

    def __call__(self, marginal: jax.Array, change: jax.Array) -> jax.Array:
        mean = (marginal * change).sum() / marginal.sum()
        return self.stiffness * change + (1 - self.stiffness) * mean


@record
class Penalised(SmoothMarginal):
    rho: jax.Array  # a side that keeps its constraint has a huge one

    def _softness(self, reg: jax.Array) -> jax.Array:
        return reg / (self.rho + reg)

    def retargeted(self, side: Side, reg: jax.Array, may_reframe: bool = False) -> Side:
        bits = side.bits_above(jnp.argmax(side.target))
        tilt = jnp.where(side.cut_off, -FORBIDDEN_ENERGY, -self._softness(reg) * bits)
        tilt -= (tilt + jnp.log2(self.weights)).max()
        target = self.weights * jnp.exp2(jnp.minimum(tilt, np.finfo(tilt.dtype).maxexp - 2))
        return side._replace(target=target / target.sum())

    def safe_start(self, potential: jax.Array, reg: jax.Array) -> jax.Array:
        lowest = jnp.where(self.weights > 0, potential, np.inf).min()
        return jnp.minimum(potential, lowest + _LARGEST_START * (self.rho + reg))

    def is_stranded(self, side: Side, reg: jax.Array) -> Flag:
        return self.keeps_constraint(reg) & (jnp.where(side.cut_off, self.weights, 0).sum() > 0)

    def _log_tilt(self, at: Solved, level: jax.Array, reg: jax.Array) -> jax.Array:
        """`log(target / weights)`, kept finite where both are zero."""
        limit = _EXPONENT_RANGE * np.finfo(reg.dtype).maxexp
        exponent = jnp.minimum((level - at.potential) / (self.rho + reg), limit)
        return jnp.where(at.side.cut_off, -2 * limit, exponent)

    def dual_value(self, at: Solved, reg: jax.Array) -> jax.Array:
        """The soft minimum `-w * log(weights @ exp(-potential / w))`, for `w = rho + reg`."""
        weights, potential, width = self.weights, at.potential, self.rho + reg
        live = (weights > 0) & ~at.side.cut_off
        logs = lax.stop_gradient(jnp.log(weights) - potential / width)
        level = jnp.where(live.any(), -jax.nn.logsumexp(logs, where=live), _UNREACHABLE) * width
        mean = (weights * potential).sum()
        is_near = live & (jnp.abs(potential - mean) < _NEARLY_FLAT * width)
        level = jnp.where(everywhere((weights == 0) | is_near), mean, level)
        # The estimate is off by an ulp of `width`, which a large rho makes too much. Two
        # corrections in expm1 form remove that; only the last is differentiated.
        for _ in range(2):
            level = lax.stop_gradient(level)
            deviation = (weights * jnp.expm1(self._log_tilt(at, level, reg))).sum()
            level -= width * jnp.log1p(jnp.where(live.any(), deviation, 0))
        return level

    def linearised(self, at: Solved, reg: jax.Array) -> Linearised:
        width = self.rho + reg
        tilt = lax.stop_gradient(jnp.exp(self._log_tilt(at, self.dual_value(at, reg), reg)))
        marginal = at.side.marginal + tilt * variation(self.weights)
        marginal *= jnp.exp(-variation(at.potential / width))
        return Linearised(marginal / marginal.sum(), Elastic(divide(self.rho, width)))

    def log_vector(self, at: Solved, reg: jax.Array) -> jax.Array:
        """From the potential, since here the target itself may have underflowed."""
        scaling = at.potential / reg - math.log(2) * at.side.frame.astype(reg.dtype)
        tilt = self._log_tilt(at, self.dual_value(at, reg), reg)
        return jnp.where(at.side.cut_off, -np.inf, log_of_mass(self.weights) + tilt + scaling)

    def rise(self, target: jax.Array, change: jax.Array, reg: jax.Array) -> jax.Array:
        softness = self._softness(reg)
        return -jnp.log1p((target * jnp.expm1(-softness * change)).sum()) / softness

    def elasticity(self, reg: jax.Array) -> jax.Array:
        return divide(reg, self.rho)

    def keeps_constraint(self, reg: jax.Array) -> Flag:
        return self.rho * epsilon(reg) ** 2 > reg / 2

    def stepped(self, soft_minimum: jax.Array, is_alone: jax.Array, reg: jax.Array) -> jax.Array:
        potential = soft_minimum / (1 + self.elasticity(reg))
        return jnp.where(is_alone & ~self.keeps_constraint(reg), _UNREACHABLE * self.rho, potential)

    def gain(self, potential: jax.Array) -> jax.Array:
        limit = _EXPONENT_RANGE * np.finfo(potential.dtype).maxexp  # for a point without weight
        exponent = -divide(potential, jnp.broadcast_to(self.rho, potential.shape))
        return -self.rho * jnp.expm1(jnp.minimum(exponent, limit))

    def callers_potential(self, at: Solved, growth: jax.Array, reg: jax.Array) -> jax.Array:
        """`-rho * log(marginal / weights)`, for a plan with `exp(growth)` times the total."""
        tilt = divide(at.potential - self.dual_value(at, reg), self.rho + reg)
        return self.rho * jnp.where(at.side.cut_off, _UNREACHABLE, tilt - growth)

    def solvers_potential(self, potential: jax.Array, reg: jax.Array) -> jax.Array:
        """The inverse of `callers_potential`, up to a constant."""
        lowest = jnp.where(self.weights > 0, potential, np.inf).min()
        return jnp.minimum(potential - lowest, _LARGEST_START * self.rho) * (1 + reg / self.rho)


@record
class Unbalanced(Marginals):
    """Two penalised sides. An empty one has the total `tiny`, which keeps derivatives finite."""

    rows: Penalised
    cols: Penalised

    @property
    def _rhos(self) -> jax.Array:
        return jnp.stack([self.rows.rho, self.cols.rho])

    @property
    def _totals(self) -> jax.Array:
        return jnp.stack([self.rows.total, self.cols.total])

    @property
    def _is_empty(self) -> jax.Array:
        return self._totals <= tiny(self._totals)

    @property
    def likely_mass(self) -> jax.Array:
        """The geometric mean of the totals, in which each counts as much as its penalty."""
        return jnp.exp((self._rhos / self._rhos.sum() * jnp.log(self._totals)).sum())

    def _growth(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        """For each side, the log of the plan's mass over that side's total."""
        own, width = jnp.log(self._totals), self._rhos.sum() + reg
        other, other_rho = own[::-1], self._rhos[::-1]
        return divide(reg * other - objective, width) + divide(other_rho, width) * (other - own)

    def plan_mass(self, objective: jax.Array, reg: jax.Array, power: float = 1) -> jax.Array:
        mass = jnp.exp(power * self._log_mass_unless_empty(objective, reg))
        return substitute(mass, self._is_empty.any(), 0)

    def log_mass(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        return jnp.where(self._is_empty.any(), -np.inf, self._log_mass_unless_empty(objective, reg))

    def _log_mass_unless_empty(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        return (jnp.log(self._totals) + self._growth(objective, reg)).mean()

    def value(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        """`rho_a * (sum(a) - M) + rho_b * (sum(b) - M) + reg * (sum(a) * sum(b) - M)`.

        M is the plan's mass. The differences use expm1, as a large rho or reg would magnify their
        cancellation.
        """
        growth, total_a, total_b = self._growth(objective, reg), self.rows.total, self.cols.total
        references = jnp.append(self._totals, total_a * total_b)
        logs = jnp.append(growth, growth[0] - jnp.log(total_b))  # of the mass over each reference
        mass = jnp.exp(growth[0] + jnp.log(total_a))
        lost = jnp.where(logs < 1, -references * jnp.expm1(jnp.minimum(logs, 1)), references - mass)
        if_empty = (self._rhos * jnp.where(self._is_empty, 0, self._totals)).sum()
        return substitute(
            (jnp.append(self._rhos, reg) * lost).sum(), self._is_empty.any(), if_empty
        )

    def potentials(self, rows: Solved, cols: Solved, reference: jax.Array, reg: jax.Array) -> Pair:
        objective = self.rows.dual_value(rows, reg) + self.cols.dual_value(cols, reg) + reference
        row_growth, col_growth = self._growth(objective, reg)
        f = self.rows.callers_potential(rows, row_growth, reg)
        return f, self.cols.callers_potential(cols, col_growth, reg)

    def warm_start(self, f: jax.Array, g: jax.Array, reference: jax.Array, reg: jax.Array) -> Pair:
        return self.rows.solvers_potential(f, reg), self.cols.solvers_potential(g, reg)

    def divergence(self, selves: Pair, excess: jax.Array, reg: jax.Array) -> jax.Array:
        root_a, root_b = (
            self.between(side, side).plan_mass(objective, reg, 0.5)
            for side, objective in zip(self.sides, selves, strict=True)
        )
        width = self._rhos.sum() + reg
        return width * ((root_a - root_b) ** 2 / 2 - root_a * root_b * jnp.expm1(-excess / width))
