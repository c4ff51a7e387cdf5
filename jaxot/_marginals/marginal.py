"""What the loop, the derivatives and the certificate ask of a marginal.

Every problem is solved for a plan of mass 1, as a balanced one between *targets*. A fixed
marginal's target is its weights. The others' targets depend on their potentials. The total mass,
and the constant that can move between the two potentials, are put back at the end in closed form.
"""

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Flag, Pair, epsilon
from jaxot._base.records import record
from jaxot._base.tangents import log_of_mass, variation
from jaxot._marginals.side import Side

# A sum has under three correct digits if its rounding is above this share of it.
THREE_DIGITS = 1e-3


class Solved(NamedTuple):
    """One side of a solution."""

    side: Side
    potential: jax.Array  # in cost units, for the costs less `cost_range.reference`
    level: jax.Array  # see `Marginal.level`


class Response(Protocol):
    """The derivative of `Side.vector` in the potential, for a plan that keeps its mass of 1."""

    # Whether forbidden pairs can cut off a part of the plan whose mass is then fixed.
    conserves_mass: ClassVar[bool]

    def __call__(self, marginal: jax.Array, change: jax.Array) -> jax.Array:
        """The change in `reg * log(vector)`, up to a constant, for a `change` in the potential."""

    def projected(self, marginal: jax.Array, change: jax.Array) -> jax.Array:
        """The part of a change in the potential that has any effect."""
        return change


class Linearised(NamedTuple):
    marginal: jax.Array  # the plan's own, with the derivative of the target
    response: Response


@record
class Marginal(abc.ABC):
    """What is asked of one side of the plan."""

    weights: jax.Array  # they sum to 1
    total: jax.Array  # of the caller's weights
    masked: jax.Array  # padding, which has no weight and needs no potential

    def with_weights(self, weights: jax.Array) -> Self:
        return replace(self, weights=weights)

    # The iteration

    @abc.abstractmethod
    def retargeted(self, side: Side, reg: jax.Array, may_reframe: bool = False) -> Side:
        """The side with the target that its potential implies.

        Its frames may change only if `may_reframe`, since the kernel must then be computed again.
        """

    def safe_start(self, potential: jax.Array, reg: jax.Array) -> jax.Array:
        """A guess at the potential, changed so that no point's target starts out of sight."""
        return potential

    def updated(self, side: Side, omega: jax.Array, reg: jax.Array) -> Side:
        """Sinkhorn's update of a side that has been `measured`, over-relaxed by `omega`."""
        return self.retargeted(side.relaxed(omega), reg)

    def measured(self, side: Side, product: jax.Array) -> Side:
        """The side with its `ratio` set from `product = K @ other.vector`."""
        return side.measured(product)

    def level(self, side: Side, potential: jax.Array, reg: jax.Array) -> jax.Array:
        """The potential above which a point leaves some of its mass where it is."""
        return jnp.asarray(np.inf, potential.dtype)

    @abc.abstractmethod
    def is_stranded(self, side: Side, reg: jax.Array) -> Flag:
        """Whether mass that has to move has no partner."""

    # The value and its derivatives

    @abc.abstractmethod
    def dual_value(self, at: Solved, reg: jax.Array) -> jax.Array:
        """This side's term of the dual objective."""

    @abc.abstractmethod
    def linearised(self, at: Solved, reg: jax.Array) -> Linearised:
        """The solver's marginal, with the target's derivatives in the potential and in `self`."""

    def log_vector(self, at: Solved, reg: jax.Array) -> jax.Array:
        """`log(Side.vector)`, with its derivatives. It stays finite if the vector underflows."""
        scaling = jnp.log(at.side.scaling / at.side.ratio) + variation(at.potential / reg)
        return log_of_mass(self.linearised(at, reg).marginal) + scaling


class SmoothMarginal(Marginal):
    """A marginal whose target is a smooth function of its potential, as sampled steps need."""

    @abc.abstractmethod
    def rise(self, target: jax.Array, change: jax.Array, reg: jax.Array) -> jax.Array:
        """How much `dual_value / reg` rises when `potential / reg` moves by `change`."""

    # The plain iteration, in the caller's potentials. A fixed marginal has `rho = inf`.

    @abc.abstractmethod
    def elasticity(self, reg: jax.Array) -> jax.Array:
        """`reg / rho`."""

    @abc.abstractmethod
    def keeps_constraint(self, reg: jax.Array) -> Flag:
        """Whether every point must move all of its weight."""

    @abc.abstractmethod
    def stepped(self, soft_minimum: jax.Array, is_alone: jax.Array, reg: jax.Array) -> jax.Array:
        """The potential `soft_minimum / (1 + elasticity)`. `is_alone`: it has no partner."""

    @abc.abstractmethod
    def gain(self, potential: jax.Array) -> jax.Array:
        """`rho * (1 - exp(-potential / rho))`: the dual objective's term for a unit of weight."""


class Constraint(Marginal):
    """A marginal that is a linear constraint, so that transport without reg has a certificate."""

    # The relative error of `sum(dual_terms)`, from rounding the weights and summing, in eps.
    dual_ulps: ClassVar[int]
    dual_divisions: ClassVar[int]  # among those roundings. An accelerator may add to their error.

    @abc.abstractmethod
    def dual_terms(self, potential: jax.Array) -> jax.Array:
        """An array whose sum is this side's part of the unregularised dual objective."""

    @abc.abstractmethod
    def feasible_target(self, side: Side) -> tuple[jax.Array, Flag]:
        """A marginal to round a plan onto, and whether it meets the constraint."""


@record
class Marginals(abc.ABC):
    """Both sides, and the way back from a plan of mass 1 to the caller's.

    The `objective` is the optimum for a mass of 1: the sum of the two `dual_value`s.
    """

    rows: Marginal
    cols: Marginal

    # Whether every point must move all of its weight.
    is_balanced: ClassVar[bool] = False

    @property
    def sides(self) -> tuple[Marginal, Marginal]:
        return self.rows, self.cols

    def between(self, rows: Marginal, cols: Marginal) -> Self:
        """The same kind of problem between other sides of this kind."""
        return replace(self, rows=rows, cols=cols)

    @property
    def weights(self) -> Pair:
        return self.rows.weights, self.cols.weights

    @property
    def counted(self) -> Pair:
        """The points that have weight. The others must change nothing."""
        a, b = self.weights
        return a > 0, b > 0

    @property
    def nominal_mass(self) -> jax.Array:
        """The plan's mass, if that is known before the solve, and otherwise the rows' total."""
        return self.rows.total

    def plan_mass(self, objective: jax.Array, reg: jax.Array, power: float = 1) -> jax.Array:
        """The mass of the caller's plan, raised to `power`."""
        return self.nominal_mass**power

    def log_mass(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        """`log(plan_mass)`, even if that underflows."""
        return jnp.log(self.nominal_mass)

    @abc.abstractmethod
    def value(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        """The caller's objective."""

    @abc.abstractmethod
    def potentials(self, rows: Solved, cols: Solved, reference: jax.Array, reg: jax.Array) -> Pair:
        """The caller's `(f, g)`, with `P = outer(a, b) * exp((f + g - C) / reg)`."""

    def warm_start(self, f: jax.Array, g: jax.Array, reference: jax.Array, reg: jax.Array) -> Pair:
        """The inverse of `potentials`, up to constants that the first iteration finds."""
        return f + (reg * jnp.log(self.rows.total) - reference), g

    def divergence(self, selves: Pair, excess: jax.Array, reg: jax.Array) -> jax.Array:
        """The divergence, from the two self objectives and `excess = cross - mean(selves)`.

        Each of the three values has a term `reg * mass ** 2`. Those cancel, and are left out.
        """
        return self.nominal_mass * excess

    @property
    def likely_mass(self) -> jax.Array:
        """The plan's mass, or a guess at it if only the solve can tell."""
        return self.nominal_mass

    @property
    def product_per_mass(self) -> jax.Array:
        """About `sum(a) * sum(b)` over the plan's mass."""
        return jnp.sqrt(self.rows.total) * jnp.sqrt(self.cols.total)

    def rounding_dominates_value(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        """Whether the value's term `reg * sum(a) * sum(b)` leaves the rest under three digits."""
        noise = epsilon(reg) * reg * self.product_per_mass
        return noise > THREE_DIGITS * jnp.maximum(jnp.abs(objective), reg)
