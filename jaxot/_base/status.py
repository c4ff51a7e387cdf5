"""How a solve ended, and what to do about it."""

import enum
import functools
from typing import SupportsInt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.batching import batch_max
from jaxot._base.records import Stored


class ConvergenceWarning(RuntimeWarning):
    """A solve on concrete inputs stopped short of `tol` or `accuracy`."""


class ConvergenceError(RuntimeError):
    """A solve with `throw=True` did not converge. Compiled code raises JAX's own error instead."""


class Status(enum.IntEnum):
    """Why a solver stopped. A result's `status` is an integer array that compares with these.

    Attributes:
        CONVERGED: The result meets `tol` or `accuracy`, and is finite.
        MAX_ITER: The iterations ran out. The reported error or bracket still holds.
        PRECISION_LIMIT: The dtype cannot resolve what was asked for.
        INFEASIBLE: The forbidden pairs leave no plan with these marginals.
        INVALID_INPUT: A traced input is one that raises when concrete. The value is NaN.
        TOO_FEW_NEIGHBORS: `costs.points` ran out of room under tracing. The value is NaN.
        TOO_MANY_PAIRS: `approx_ot` needed more pairs than its memory budget. The bracket holds.

    Examples:
        >>> import jaxot
        >>> "float64" in jaxot.Status.PRECISION_LIMIT.advice
        True
    """

    CONVERGED = 0
    MAX_ITER = 1
    PRECISION_LIMIT = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4
    TOO_FEW_NEIGHBORS = 5
    TOO_MANY_PAIRS = 6

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # Python 3.13 does not look up an array, such as a result's `status`, by equality.
        return next((member for member in cls if member == value), None)

    @property
    def advice(self) -> str:
        """What happened and what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The result meets its tolerance.",
    Status.MAX_ITER: (
        "The iterations ran out. Raise max_iter, or ask for less with a larger reg or tolerance. "
        "If the cost forbids pairs (inf), there may be no feasible plan."
    ),
    Status.PRECISION_LIMIT: (
        "The dtype cannot resolve this tolerance or reg. Raise it, or pass float64 inputs "
        "after jax.config.update('jax_enable_x64', True). Weights with huge totals, such as raw "
        "counts, use up digits too: pass normalize=True. So does a huge cost that is meant to "
        "forbid pairs: make it inf."
    ),
    Status.INFEASIBLE: (
        "There is no feasible plan: the forbidden pairs (inf) cut some mass off from every place "
        "with room for it. Use a finite background, allow more pairs, or pass unbalanced=rho."
    ),
    Status.INVALID_INPUT: (
        "An input is invalid. Check for NaN, negative or all-zero weights, unequal totals, "
        "reg <= 0, NaN points or a pairwise function that returns NaN, repeated or out-of-range "
        "pairs, and a divergence that lacks self_costs. The same call on concrete inputs, outside "
        "jit, vmap and grad, raises an error that names the argument."
    ),
    Status.TOO_FEW_NEIGHBORS: (
        "A point has more neighbours within radius than max_neighbors. Raise max_neighbors to "
        "cost.neighbors_needed or more, or lower radius."
    ),
    Status.TOO_MANY_PAIRS: (
        "So many pairs are nearly optimal that listing them would outgrow O(n + m) memory. Ask for "
        "less accuracy, or call this under jax.jit, which passes over all pairs and lists none."
    ),
}


class Outcome(Stored):
    """What every result has."""

    n_iter: jax.Array
    status: jax.Array

    @classmethod
    def _advice(cls, status: Status) -> str:
        """A solver with remedies of its own gives those."""
        return status.advice

    def _shortfall(self) -> tuple[str, jax.Array]:
        """The name and the size of what a solve that stops short has not brought down."""
        return "error", lax.stop_gradient(vars(self)["error"])

    @property
    def converged(self) -> jax.Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)


def status_if(
    condition: jax.Array | bool, status: jax.Array | int, otherwise: jax.Array | int = 0
) -> jax.Array:
    """`status` where `condition` holds, else `otherwise`, as int32."""
    return jnp.where(condition, jnp.int32(status), jnp.asarray(otherwise, jnp.int32))


def _failure(solver: str, kind: type[Outcome], status: SupportsInt, detail: str = "") -> str:
    outcome = Status(int(status))
    return f"{solver} did not converge ({outcome.name}{detail}). {kind._advice(outcome)}"


def _raise(solver: str, kind: type[Outcome], status: SupportsInt) -> None:
    raise ConvergenceError(_failure(solver, kind, status))


def report(solver: str, result: Outcome, inputs: object, throw: bool) -> None:
    """Warn or raise about the status of `result`."""
    status = result.status
    status = batch_max(status) if throw and checks.is_traced(status) else status
    if checks.is_traced(status):
        if throw:
            stop = functools.partial(_raise, solver, type(result))
            lax.cond(status != 0, lambda: jax.debug.callback(stop, status), lambda: None)
        return
    if (outcome := Status(int(checks.to_numpy(status)))) == Status.CONVERGED:
        return
    invalid = outcome in (Status.INVALID_INPUT, Status.TOO_FEW_NEIGHBORS)
    if invalid and not checks.is_traced(inputs):
        raise ValueError(f"{solver}: {outcome.name}. {result._advice(outcome)}")
    name, shortfall = result._shortfall()
    # An eager jax.grad leaves the status concrete, but may trace the figures.
    known = checks.on_host(shortfall)
    figure = "" if known is None or np.isnan(known) else f"{name} {known:.3g} "
    detail = f": {figure}after {checks.to_numpy(result.n_iter)} iterations"
    message = _failure(solver, type(result), outcome, detail)
    if throw:
        raise ConvergenceError(message)
    if not invalid:
        checks.warn(message, ConvergenceWarning)
