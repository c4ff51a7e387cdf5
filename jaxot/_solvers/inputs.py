"""From a solver's arguments to a problem: checks on the host, and their traced counterparts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.progress import require_tqdm
from jaxot._base.records import record, static
from jaxot._base.tangents import divide, substitute
from jaxot._iteration.problem import Options, Problem, everywhere, opaque, open_cost
from jaxot._solvers.relaxing import (
    MASS_SLACK,
    check_mass,
    finite_penalties,
    is_positive,
    penalties,
    penalty,
)
from jaxot.costs._cost import Cost, check_cost

_LARGEST_TILT = 25


@record
class Inputs:
    """A problem as given, checked as far as it is concrete. Weights of None are uniform."""

    cost: Cost
    a: Any
    b: Any
    reg: Any
    rho: Any
    sizes: Any  # the caller's (n, m), if the cost has been padded beyond them
    tolerance: Any  # on the totals; inf if they may differ
    normalize: Any
    mass: Any
    dtype: np.dtype = static()

    @classmethod
    def check(
        cls,
        cost: Cost,
        a: Any,
        b: Any,
        reg: Any = 1,
        rho: Any = None,
        normalize: Any = False,
        mass: Any = None,
    ) -> "Inputs":
        check_cost("cost", cost)
        normalize = checks.flag("normalize", normalize)
        if rho is not None and mass is not None:
            raise ValueError("mass fixes what unbalanced leaves free. Pass one of them.")
        rho = penalties(rho)
        may_be_empty = rho is not None and not normalize
        a, b = (
            None if x is None else checks.weights(name, x, domain, may_be_empty=may_be_empty)
            for name, x, domain in zip("ab", (a, b), cost._pattern.domains, strict=True)
        )
        may_differ = rho is not None or mass is not None or normalize
        tolerance = np.inf if may_differ else checks.mass_tolerance(a, b)
        checks.equal_totals(a, b, tolerance)
        dtype = checks.working_dtype(*(x for x in (a, b, cost._precision) if x is not None))
        top = checks.on_host(cost.background) if cost._pattern.is_stencil else None
        if top is not None and 0 < top < np.finfo(dtype).tiny:
            raise ValueError(f"This grid's costs underflow the weights' {dtype}. Lower p.")
        reg = checks.positive("reg", reg, dtype, hint="For unregularised transport use approx_ot.")
        rho = rho and tuple(penalty(x, dtype, len(rho) == 2) for x in rho)
        if mass is not None:
            mass = checks.positive("mass", mass, dtype)
            check_mass(mass, *((None, None) if normalize else (a, b)))
        flags = np.float32(tolerance), np.bool_(normalize)
        return cls(cost, a, b, reg, rho, None, *flags, mass, dtype)

    def admit(self, add_up: Callable[[jax.Array], jax.Array] = jnp.sum) -> Problem:
        """The traced half of the checks."""
        pattern, costs, extent, fault = open_cost(self.cost, self.dtype)
        real: Any = None
        if self.sizes is not None:
            real = tuple(lax.iota(np.int32, pattern.shape[k]) < self.sizes[k] for k in (0, 1))
        (a, mass_a, valid), (b, mass_b, valid_b) = (self._scaled(k, real, add_up) for k in (0, 1))
        valid &= valid_b & is_positive(self.reg)
        # The slack covers summing in `dtype` what the host check summed in float64.
        tolerance = self.tolerance.astype(self.dtype) + 8 * jnp.finfo(self.dtype).eps
        valid &= jnp.abs(mass_a - mass_b) <= tolerance * jnp.maximum(mass_a, mass_b)
        totals = mass_a, mass_a if self.rho is None and self.mass is None else mass_b
        reg, rho, mass = substitute(self.reg, ~is_positive(self.reg), 1), None, self.mass
        if self.rho is not None:
            rho, fine = finite_penalties(jnp.stack(self.rho), reg, totals)
            valid &= fine
        if mass is not None:
            valid &= (fits := is_positive(mass) & (mass <= jnp.minimum(*totals) * (1 + MASS_SLACK)))
            mass = substitute(mass, ~fits, jnp.minimum(*totals))
        problem = Problem(pattern, costs, extent, reg, rho, a, b, totals, real, fault, mass)
        return problem.refuse(~valid)

    def _scaled(self, side: int, real: Any, add_up: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """One side's weights over their total, that total, and whether they are valid."""
        weights, size, one = (self.a, self.b)[side], self.cost.shape[side], jnp.ones((), self.dtype)
        uniform = jnp.full(size, 1 / size, self.dtype)
        if real is not None:
            uniform = jnp.where(real[side], 1 / self.sizes[side].astype(self.dtype), 0)
        if weights is None:
            return opaque(uniform), one, one > 0
        weights = opaque(weights).astype(self.dtype).ravel()
        total, tiny = add_up(weights), jnp.finfo(self.dtype).tiny
        may_be_empty = self.rho is not None and ~self.normalize
        valid = everywhere(weights >= 0) & ((total >= tiny) | may_be_empty) & (total < np.inf)
        unusable = ~valid | (total < tiny)
        weights, total = substitute(weights, unusable, 0), substitute(total, ~valid, 1)
        total = substitute(total, total < tiny, tiny)
        scaled = substitute(divide(weights, total), unusable, uniform)
        return scaled, jnp.where(self.normalize, one, total), valid

    def options(
        self, tol: Any, max_iter: Any, accelerate: Any, progress: Any, **more: Any
    ) -> Options:
        """The remaining arguments, checked. Without a `linear_max_iter`, `tol` is an accuracy."""
        if checks.flag("progress", progress):
            require_tqdm()
        if (init := more.get("init")) is not None:
            if not isinstance(init, tuple | list) or len(init) != 2:
                raise TypeError("init must be a pair of potentials, such as (sol.f, sol.g).")
            names, domains = ("init[0]", "init[1]"), self.cost._pattern.domains
            more["init"] = tuple(map(checks.vector, names, init, domains))
        if smooth := (name := "linear_max_iter") in more:
            more[name] = checks.iteration_limit(name, more[name])
        if (relative := more.get("relative")) is not None:
            more["relative"] = checks.positive("relative_accuracy", relative, self.dtype)
        elif tol is None and not smooth:
            raise TypeError("Say how narrow a bracket to find: pass relative_accuracy or accuracy.")
        tol, name = 0 if tol is None and not smooth else tol, "tol" if smooth else "accuracy"
        tol = checks.positive(name, tol, self.dtype, or_zero=smooth or relative is not None)
        more |= {"accelerate": checks.flag("accelerate", accelerate), "progress": bool(progress)}
        return Options(tol, checks.iteration_limit("max_iter", max_iter), **more)


def admit_options(problem: Problem, options: Options) -> tuple[Problem, Options]:
    """Check traced options, and restate a warm start for the normalised problem."""
    options = lax.stop_gradient(options)
    problem = problem.refuse(~(options.tol >= 0) | (options.max_iter < 0))
    if options.init is None:
        return problem, options
    held = lax.stop_gradient(problem)
    f, g = (x.astype(held.reg.dtype).ravel() for x in options.init)
    finite = everywhere(jnp.isfinite(f)) & everywhere(jnp.isfinite(g))
    f, g = jnp.where(finite, f, 0), jnp.where(finite, g, 0)
    if held.rho is None:
        f += held.reg * jnp.log(held.totals[0]) - held.extent.reference
    else:
        f, g = map(_untilted, (f, g), (held.a, held.b), (held.reg,) * 2, held.rho)
    init = ((f + g) / 2,) * 2 if options.symmetric else (f, g)
    return problem.refuse(~finite), dataclasses.replace(options, init=init)


def _untilted(potential: jax.Array, weights: jax.Array, reg: jax.Array, rho: jax.Array) -> Any:
    """An unbalanced warm start, capped so that no point starts too light to be noticed."""
    lowest = jnp.where(weights > 0, potential, np.inf).min()
    return jnp.minimum(potential - lowest, _LARGEST_TILT * rho) * (1 + reg / rho)


def check_square(cost: Cost, remedy: str) -> None:
    check_cost("cost", cost)
    if cost.shape[0] != cost.shape[1]:
        raise ValueError(f"cost must be square and symmetric, but has shape {cost.shape}. {remedy}")
