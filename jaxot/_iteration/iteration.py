"""The Sinkhorn loop at one reg."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base import progress as _progress
from jaxot._base.batching import batch_max, select, while_any
from jaxot._base.status import Status, status_if
from jaxot._iteration.relaxation import Relaxation
from jaxot._iteration.sides import DRIFT_BITS, LARGEST_FRAME, LOST_BITS, Side
from jaxot._iteration.stopping import RUNNING, Budget, Control
from jaxot._kernel.kernel import Product, Rows, kernel
from jaxot._kernel.values import Extent, Values, bits_per_unit
from jaxot._layouts.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that change the compiled program."""

    symmetric: bool = False
    accelerate: bool = True
    progress: bool = False
    shared: bool = False
    always_framed: bool = False  # where a large reg is rare, its fast path is not worth a branch


class Setting(NamedTuple):
    """A problem with its weights normalised.

    Each stage lays out its own energies: keeping the costs laid out too would double the memory.
    """

    pattern: Pattern
    costs: Values
    extent: Extent
    a: jax.Array
    b: jax.Array
    rho: jax.Array | None

    @classmethod
    def of(
        cls, pattern: Pattern, costs: Values, a: jax.Array, b: jax.Array, rho: jax.Array | None
    ) -> "Setting":
        return cls(pattern, costs, Extent.of(costs), a, b, rho)


class Iterate(NamedTuple):
    rows: Side
    cols: Side
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array
    omega: jax.Array

    @classmethod
    def blank(cls, setting: Setting) -> "Iterate":
        """Something of the right shapes, for a loop to start from."""
        zero = jnp.zeros((), setting.a.dtype)
        rows, cols = (
            Side.from_bits(0 * x, x, jnp.array(True), zero) for x in (setting.a, setting.b)
        )
        return cls(rows, cols, zero, jnp.int32(0), jnp.int32(RUNNING), zero)


@dataclasses.dataclass(frozen=True)
class _Stage:
    """What stays fixed while the loop runs."""

    setting: Setting
    energies: tuple[Rows, Rows]
    bits: jax.Array
    flat: jax.Array
    softness: jax.Array | None
    options: Options

    def kernels(self, rows: Side, cols: Side) -> tuple[Product, Product]:
        storage: Any = "shared" if self.options.shared else "own"
        flat = False if self.options.always_framed else self.flat
        build = functools.partial(kernel, storage=storage, flat=flat)
        return (
            build(self.energies[0], (rows.frame, cols.frame), cols.weights),
            build(self.energies[1], (cols.frame, rows.frame), rows.weights),
        )

    def step(
        self, kernels: tuple[Product, Product], rows: Side, cols: Side, omega: jax.Array
    ) -> tuple[Side, Side]:
        a, b = self.setting.a, self.setting.b
        if self.options.symmetric:
            rows = rows.halfway(omega).tilted(a, self.softness)
            rows = rows.measured(kernels[0](rows.vector))
            rows = _with_unit_mass(rows, rows)[0]
            return rows, rows
        cols = cols.relaxed(omega).tilted(b, self.softness)
        rows = rows.measured(kernels[0](cols.vector)).relaxed(omega).tilted(a, self.softness)
        return rows, cols.measured(kernels[1](rows.vector))

    def relaxation(self, control: Control, error: jax.Array) -> Relaxation:
        if not self.options.accelerate:
            return control.relaxation
        if self.options.symmetric:
            return control.relaxation.cycled(control.n_iter)
        return control.relaxation.observe(error)

    def reframed(self, rows: Side, cols: Side, lost: jax.Array) -> tuple[Side, Side]:
        a, b = self.setting.a, self.setting.b

        def repaired(rows: Side, cols: Side) -> tuple[Side, Side]:
            share = 0.5 if self.options.symmetric else 1.0
            rows = rows.repaired(self.energies[0], cols, lost, share).tilted(a, self.softness)
            if self.options.symmetric:
                return rows, rows
            return rows, cols.repaired(self.energies[1], rows, lost, share).tilted(b, self.softness)

        sides = rows.absorbed(self.flat), cols.absorbed(self.flat)
        return lax.cond(batch_max(lost), repaired, lambda *same: same, *sides)

    def drifted(self, rows: Side, cols: Side, bits: int) -> jax.Array:
        def check() -> jax.Array:
            return ~self.flat & (rows.beyond(bits) | cols.beyond(bits))

        return lax.cond(batch_max(~self.flat), check, lambda: jnp.array(False))

    def obstacle(self, rows: Side, cols: Side) -> jax.Array:
        """The status of a solve that cannot succeed, else RUNNING."""
        extent, sides = self.setting.extent, (rows, cols)
        infeasible = jnp.array(False)
        if self.softness is None:
            infeasible = (
                jnp.where(rows.cut_off, rows.weights, 0).sum()
                + jnp.where(cols.cut_off, cols.weights, 0).sum()
                > 0
            )
            # A feasible plan's objective lies between every dual value and the ceiling.
            dual = sum((side.weights * side.bits).sum() for side in sides) - jnp.log2(_mass(cols))
            ceiling = (extent.highest - extent.reference) * self.bits + math.log2(len(rows.frame))
            infeasible |= (
                extent.forbids & (dual > 1.01 * ceiling + 4) & ~self.drifted(rows, cols, LOST_BITS)
            )
        frames = (jnp.abs(side.frame).astype(self.bits.dtype).max() for side in sides)
        overflow = jnp.maximum(*frames) > LARGEST_FRAME
        return status_if(
            infeasible, Status.INFEASIBLE, status_if(overflow, Status.PRECISION_LIMIT, RUNNING)
        )

    def concluded(self, rows: Side, cols: Side, control: Control, tol: jax.Array) -> Iterate:
        """What the loop returns, with the error of that plan."""
        # A plain row update leaves a mass of 1; without one, the mass is set here.
        idle = control.n_iter == 0
        rows, cols = select(idle, _with_unit_mass(rows, cols), (rows, cols))
        if self.options.symmetric:
            # The cost may be symmetric only up to rounding, which a small reg magnifies.
            transposed = kernel(self.energies[1], (rows.frame, rows.frame), rows.vector)
            error = rows.error + rows.measured(transposed(rows.vector)).error
        else:
            # Measuring again could differ in the last digit from what the loop stopped on.
            stands = ~idle & (control.status == Status.CONVERGED)
            stands &= rows.error < 4 * jnp.finfo(tol.dtype).eps
            error = jnp.where(stands, control.error, rows.error + cols.error)
        status = control.verdict(error <= tol)
        rows, cols = (_settled(side).absorbed(self.flat) for side in (rows, cols))
        return Iterate(rows, cols, error, control.n_iter, status, control.relaxation.omega)


def _mass(side: Side) -> jax.Array:
    return (side.weights * side.ratio).sum()


def _with_unit_mass(rows: Side, cols: Side) -> tuple[Side, Side]:
    factor = lax.rsqrt(_mass(rows))
    first, second = (
        side._replace(scaling=side.scaling * factor, product=side.product * factor)
        for side in (rows, cols)
    )
    return first, second


def iterate(
    setting: Setting,
    start: tuple[jax.Array, jax.Array],
    reg: jax.Array,
    budget: Budget,
    omega: jax.Array,
    options: Options,
) -> Iterate:
    """Iterate from potentials in cost units, less the reference, to a plan of mass 1.

    The inner loop multiplies by a fixed kernel. The outer one moves the frames when the scalings
    drift, and builds the kernel anew.
    """
    extent, bits = setting.extent, bits_per_unit(reg)
    flat = jnp.array(False) if options.always_framed else extent.is_flat(reg)
    energies = Rows.both_ways(setting.pattern, setting.costs.energies(extent.reference, bits))
    softness = None if setting.rho is None else reg / (setting.rho + reg)
    stage = _Stage(setting, energies, bits, flat, softness, options)

    def outer(state: Any) -> Any:
        rows, cols, control, lost = state
        rows, cols = stage.reframed(rows, cols, lost)
        kernels = stage.kernels(rows, cols)

        def inner(state: Any) -> Any:
            rows, cols, control, _ = state
            tol, max_iter = budget.tol, control.last_iteration(budget)
            omega = control.omega(tol, max_iter)
            rows, cols = stage.step(kernels, rows, cols, omega)
            drifted = stage.drifted(rows, cols, DRIFT_BITS)
            # An update leaves the rows about omega - 1 times the columns' error, so none if plain.
            # A symmetric plan has the error twice, and a margin for the check of its transpose.
            error = cols.error * (2.2 if options.symmetric else jnp.maximum(omega, 1))
            final, relaxation = (omega <= 1) & ~drifted, stage.relaxation(control, error)
            control = control.advanced(cols, error, final, tol, max_iter, relaxation)
            if options.progress:
                _progress.tick(control.n_iter, control.error, reg)
            running = control.status == RUNNING
            return rows, cols, control, batch_max(running) & ~batch_max(running & drifted)

        rows, cols, control, _ = while_any(
            lambda state: state[3], inner, (rows, cols, control, jnp.array(True))
        )
        obstacle = stage.obstacle(rows, cols)
        control = control._replace(status=jnp.where(obstacle == RUNNING, control.status, obstacle))
        lost = (control.status == RUNNING) & stage.drifted(rows, cols, LOST_BITS)
        return rows, cols, control, lost

    f, g = start
    shift = (setting.b * (g - f) / 2).sum() if options.symmetric else (setting.b * g).sum()
    rows, cols = (
        Side.from_bits(potential * bits, weights, flat, extent.span * bits).tilted(
            weights, softness
        )
        for potential, weights in ((f + shift, setting.a), (g - shift, setting.b))
    )
    state = rows, rows if options.symmetric else cols, Control.start(omega), ~flat
    rows, cols, control, _ = while_any(lambda state: state[2].status == RUNNING, outer, state)
    return stage.concluded(rows, cols, control, budget.tol)


def _settled(side: Side) -> Side:
    """Give the points without weight their exact potentials. The plan does not change."""
    return side.rescaled(jnp.where(side.weights == 0, 1 / side.ratio, 1))
