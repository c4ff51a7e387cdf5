"""When the Sinkhorn loop stops, and with which status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.status import Status, status_if
from jaxot._iteration.problem import Options
from jaxot._iteration.relaxation import Relaxation
from jaxot._iteration.sides import Side

RUNNING = -1
_NOISE_ULPS = 200  # an error below this may be rounding alone
_PATIENCE, _TENTATIVE_PATIENCE = 60, 150
_WORST_OVER_TOL = 1000
_OVERTIME = 30
_NEAR, _TRIAL_EVERY = 30, 6
_SLOW, _LARGE_ERROR = 0.75, 0.05


class Stage(NamedTuple):
    """A run of iterations at one reg."""

    reg: jax.Array
    tol: jax.Array
    max_iter: jax.Array
    tentative: jax.Array  # whether to give up on an error that has stopped falling
    needed: jax.Array  # false for an element of a batch that has finished
    start: Any  # potentials in cost units less the reference, and a relaxation factor; or None
    warming: Any = None  # whether its end only serves as the next one's start
    hasty: Any = None  # whether to end at the first slow iteration that leaves a large error


_COUNTS = (
    "status",
    "n_iter",  # in this stage
    "earlier",  # the iterations of the stages before it
    "limit",
    "since_best",
    "overtime",  # iterations that ended within tol
    "drifted",  # whether the frames must move
    "cancels",  # whether dear entries call for exact products
)
_MEASURES = ("omega", "error", "best_error", *Relaxation._fields)  # an omega of 0 only measures


class Control(NamedTuple):
    """The loop's scalars, by name. Each result is a kernel to compile, so they share two arrays."""

    counts: jax.Array
    measures: jax.Array

    def __getattr__(self, name: str) -> jax.Array:
        for names, values in zip((_COUNTS, _MEASURES), self, strict=True):
            if name in names:
                found = lax.index_in_dim(values, names.index(name), keepdims=False)
                return found > 0 if name in ("drifted", "cancels") else found
        raise AttributeError(name)

    def changed(self, **new: Any) -> "Control":
        def merged(names: tuple[str, ...], values: jax.Array) -> jax.Array:
            for place, name in enumerate(names):
                if name in new:
                    here = lax.iota(np.int32, len(names)) == place
                    values = jnp.where(here, jnp.asarray(new[name], values.dtype), values)
            return values

        return Control(*map(merged, (_COUNTS, _MEASURES), self))

    @classmethod
    def start(cls, stage: Stage, factor: jax.Array, **counts: Any) -> "Control":
        dtype = stage.tol.dtype
        blank = cls(jnp.zeros(len(_COUNTS), np.int32), jnp.full(len(_MEASURES), np.inf, dtype))
        omega, relaxation = (stage.max_iter > 0).astype(dtype), Relaxation.start(factor)._asdict()
        fields = {"status": RUNNING, "limit": stage.max_iter, "omega": omega}
        return blank.changed(**fields, **relaxation, **counts)

    @property
    def running(self) -> jax.Array:
        return self.status == RUNNING

    @property
    def total(self) -> jax.Array:
        """The iterations of all stages."""
        return self.earlier + self.n_iter

    @jax.jit(inline=True, static_argnames=("exact", "hopeful"))
    def advanced(
        self, stage: Stage, options: Options, cols: Side, flags: Any, exact: bool, hopeful: bool
    ) -> Any:
        """After a step to `cols`, which cannot be the last if the `flags` put it in doubt.

        A `hopeful` solve tries to finish early, which pays if its products are costly.
        """
        (drifted, cancels), symmetric = flags, options.symmetric
        omega, tol, limit, eps = self.omega, stage.tol, self.limit, jnp.finfo(stage.tol.dtype).eps
        # An update leaves the rows about omega - 1 times the columns' error, so none if plain.
        # A symmetric plan has the error twice, and a margin for the check of its transpose.
        error = jnp.maximum(cols.misfit.sum(), eps / 4)
        error *= 2.2 if symmetric else jnp.maximum(omega, 1)
        relaxation = Relaxation(self.factor, self.age, self.first_error)
        if options.accelerate:
            relaxation = relaxation.cycled(self.n_iter) if symmetric else relaxation.observe(error)
        n_iter, within = jnp.minimum(self.n_iter + 1, limit), error <= tol
        improved = error < 0.99 * self.best_error
        best = jnp.where(improved, error, self.best_error)
        since_best = jnp.where(improved, 0, self.since_best + 1)
        stalled = (best < _NOISE_ULPS * eps) & (since_best >= _PATIENCE)

        # A light point hides in the error, but its potential is still a gradient. So go on for a
        # while if one is far off, and never stop at the first iteration, which moves no column.
        settled = cols.is_within(1 + _WORST_OVER_TOL * tol) | (self.overtime >= _OVERTIME)
        settled &= n_iter > 1
        settled = settled if stage.warming is None else settled | stage.warming
        ends = stalled | (n_iter == limit) | (within & settled)
        ends &= (omega == 0) | ((omega == 1) & ~(drifted if exact else drifted | cancels))
        if stage.hasty is not None:
            ends |= stage.hasty & (error > jnp.maximum(_SLOW * self.error, _LARGE_ERROR))
        status = status_if(stalled, Status.PRECISION_LIMIT, Status.MAX_ITER)

        gives_up = stage.tentative & (since_best >= _TENTATIVE_PATIENCE)
        limit = jnp.where(gives_up, jnp.minimum(n_iter + 1, limit), limit)
        # The last iteration is plain: it meets the row marginals, and cannot raise the error.
        plain = within | stalled | (n_iter + 1 >= limit)
        if hopeful and not symmetric:
            # Most of an over-relaxed error is often an oscillation, which a plain step removes.
            plain |= (error < _NEAR * tol) & (n_iter % _TRIAL_EVERY == 0)
        return self.changed(
            status=jnp.where(ends, status_if(within, Status.CONVERGED, status), RUNNING),
            n_iter=n_iter,
            limit=limit,
            since_best=since_best,
            overtime=self.overtime + within.astype(np.int32),
            drifted=drifted & ~ends,
            cancels=cancels & ~ends,
            omega=jnp.where(plain, (n_iter < limit).astype(omega.dtype), relaxation.factor),
            error=error,
            best_error=best,
            **relaxation._asdict(),
        )


class State(NamedTuple):
    rows: Side
    cols: Side
    control: Control
    guard: Any = None  # of the sampled steps, if there are any
