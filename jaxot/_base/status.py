"""How a solve ended, and what to do about it."""

import enum
import functools
import re
from collections.abc import Collection
from typing import SupportsInt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.records import Stored
from jaxot._jax.batching import batch_max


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


_AFTER_X64 = " after jax.config.update('jax_enable_x64', True)"

# Give each remedy a sentence of its own: `report` leaves out those that a call already uses.
_ADVICE = {
    Status.CONVERGED: "The result meets its tolerance.",
    Status.MAX_ITER: (
        "The iterations ran out. Raise max_iter, or ask for less with a larger reg or tolerance. "
        "If the cost forbids pairs (inf), there may be no feasible plan."
    ),
    Status.PRECISION_LIMIT: (
        "The dtype cannot resolve this tolerance or reg. Raise it. For more digits, pass float64 "
        f"inputs{_AFTER_X64}. Weights with huge totals, such as raw counts, use up digits: pass "
        "normalize=True. If a huge cost is meant to forbid pairs, make it inf."
    ),
    Status.INFEASIBLE: (
        "There is no feasible plan: the forbidden pairs (inf) cut some mass off from every place "
        "with room for it. Allow more pairs. A finite background allows all that are not stored. "
        "To let mass stay, pass unbalanced=rho."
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


class Reportable:
    """What `report` needs to know of a solve."""

    n_iter: jax.Array
    status: jax.Array

    @classmethod
    def _advice(cls, status: Status) -> str:
        """The advice for a status. A result whose solver has other remedies overrides this."""
        return status.advice

    def _shortfall(self) -> tuple[str, jax.Array]:
        """The name and the value of the figure that a warning reports, such as the error."""
        return "error", lax.stop_gradient(vars(self)["error"])


class Outcome(Stored, Reportable):
    """The base of every solver's result."""

    @property
    def converged(self) -> jax.Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        return described(self, status=_status_names(self.status))


def described(result: object, **first: str) -> str:
    """A result with a line for each field. The fields in `first` come with their text."""
    others = {name: _brief(x) for name, x in vars(result).items() if name not in first}
    lines = "".join(f"    {name}={text},\n" for name, text in (first | others).items())
    return f"{type(result).__name__}(\n{lines})"


def _readable(x: object) -> np.ndarray | None:
    """An array's numbers. None if it is traced or donated, or if the leaf is not an array."""
    if isinstance(x, jax.Array) and (checks.is_traced(x) or x.is_deleted()):
        return None
    return checks.on_host(x) if isinstance(x, jax.Array | np.ndarray | np.generic) else None


def _brief(x: object) -> str:
    """A scalar as its number, and any other array as its type, such as `float32[8, 100]`."""
    if not (hasattr(x, "shape") and hasattr(x, "dtype")):
        return repr(x)
    number = None if x.shape else _readable(x)
    if number is None or number.dtype.kind not in "fi":
        return f"{'traced ' if checks.is_traced(x) else ''}{x.dtype}{list(x.shape)}"
    return f"{number:.7g}" if number.dtype.kind == "f" else str(number)


def _status_names(status: object) -> str:
    """`CONVERGED`, or for a batch `{CONVERGED: 7, MAX_ITER: 1}`."""
    codes = _readable(status)
    if codes is None or codes.dtype.kind != "i" or not np.isin(codes, list(Status)).all():
        return _brief(status)
    if not codes.ndim:
        return Status(int(codes)).name
    counts = (f"{x.name}: {(codes == x).sum()}" for x in Status if x in codes)
    return f"{{{', '.join(counts)}}}"


def status_if(
    condition: jax.Array | bool, status: jax.Array | int, otherwise: jax.Array | int = 0
) -> jax.Array:
    """`status` where `condition` holds, else `otherwise`, as int32."""
    return jnp.where(condition, jnp.int32(status), jnp.asarray(otherwise, jnp.int32))


def _advice(result: Reportable, inapplicable: Collection[str]) -> dict[Status, str]:
    """The advice for each status, without the sentences that name an `inapplicable` remedy."""
    if result._shortfall()[1].dtype == np.float64:
        inapplicable = (*inapplicable, "float64")

    def pertinent(advice: str) -> str:
        advice = advice.replace(_AFTER_X64, "") if checks.has_x64() else advice
        sentences = re.split(r"(?<=\.) ", advice)
        return " ".join(x for x in sentences if not any(remedy in x for remedy in inapplicable))

    return {status: pertinent(result._advice(status)) for status in Status}


def _failure(solver: str, advice: dict[Status, str], status: SupportsInt, detail: str = "") -> str:
    outcome = Status(int(status))
    return f"{solver} did not converge ({outcome.name}{detail}). {advice[outcome]}"


def _raise(solver: str, advice: dict[Status, str], status: SupportsInt) -> None:
    raise ConvergenceError(_failure(solver, advice, status))


def report(
    solver: str, result: Reportable, inputs: object, throw: bool, inapplicable: Collection[str] = ()
) -> None:
    """Warn or raise about the status of `result`.

    `inapplicable` has the remedies that the call already uses or cannot use, spelt as in `_ADVICE`.
    """
    status = result.status
    status = batch_max(status) if throw and checks.is_traced(status) else status
    if checks.is_traced(status):
        if throw:
            stop = functools.partial(_raise, solver, _advice(result, inapplicable))
            lax.cond(status != 0, lambda: jax.debug.callback(stop, status), lambda: None)
        return
    if (outcome := Status(int(checks.to_numpy(status)))) == Status.CONVERGED:
        return
    advice = _advice(result, inapplicable)
    invalid = outcome in (Status.INVALID_INPUT, Status.TOO_FEW_NEIGHBORS)
    if invalid and not checks.is_traced(inputs):
        raise ValueError(f"{solver}: {outcome.name}. {advice[outcome]}")
    name, shortfall = result._shortfall()
    # An eager jax.grad leaves the status concrete, but may trace the figures.
    known = checks.on_host(shortfall)
    figure = "" if known is None or np.isnan(known) else f"{name} {known:.3g} "
    detail = f": {figure}after {checks.to_numpy(result.n_iter)} iterations"
    message = _failure(solver, advice, outcome, detail)
    if throw:
        raise ConvergenceError(message)
    if not invalid:
        checks.warn(message, ConvergenceWarning)
