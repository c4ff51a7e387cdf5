"""Format 4: the record of each kind of cost, plan and result, and of their parts.

The names of the kinds and of their fields are on users' disks. To change one, or what it means,
raise `FORMAT` and add a migration. The types and their attributes are in no pickle, and may be
renamed freely. In a batch, each array has the batch's axes in front.

Three fields keep older names: "marks" holds a cost's masks, "fault" its input status, and a sum's
"clouds" any source.

Patterns are not stored field by field: `patterns.py` has their records.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxot._base import checks
from jaxot._base.records import Stored
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.energy import Scale
from jaxot._operators.sparse.chunks import Chunks, Runs
from jaxot._operators.sparse.diagonals import Diagonals
from jaxot._operators.sparse.matrix import Rounding
from jaxot._operators.sparse.pattern import EntryPattern, GridPattern
from jaxot._plans import terms
from jaxot._plans.coupling import CostView, DualPotentials, KernelCoupling, ListedCoupling
from jaxot._plans.plan import Plan
from jaxot._solvers.approx import ApproxResult
from jaxot._solvers.assignment import AssignmentResult
from jaxot._solvers.barycenter import BarycenterResult
from jaxot._solvers.divergence import DivergenceResult
from jaxot._solvers.free_barycenter import FreeBarycenterResult
from jaxot._solvers.gromov import GromovResult
from jaxot._solvers.sinkhorn import SinkhornResult
from jaxot._solvers.steps import StepsResult
from jaxot._storage import patterns
from jaxot._storage.format2_distance import Format2Distance
from jaxot._storage.narrowing import cast
from jaxot._storage.plain import Record, field
from jaxot.costs._cost import Cost
from jaxot.costs._factor import Factor
from jaxot.costs._from_clouds import FromClouds
from jaxot.costs._from_grid import FromGrid
from jaxot.costs._from_scaled import FromScaled
from jaxot.costs._from_sum import FromSum
from jaxot.costs._full import FullCost
from jaxot.costs._masks import Masks
from jaxot.costs._source import FromMatrix, FromPaths
from jaxot.costs._sparse_cost import GridCost, SparseCost

FORMAT = 4


class Kind(NamedTuple):
    cls: type
    attributes: dict[str, str]  # for each field of the record, the attribute that holds it


def _kind(cls: type, /, *same: str, **renamed: str) -> Kind:
    """The fields in `same` have their attributes' names. The others are `field="attribute"`."""
    return Kind(cls, {name: name for name in same} | renamed)


_OF_ENTRIES = {
    "background": "background",
    "values": "_values",
    "pattern": "_pattern",
    "rounding": "_rounding",
    "marks": "_masks",
    "fault": "_input_status",
    "neighbors_needed": "_needed",
    "sides_differ": "_distinct",
    "is_cheap": "_cheap",
}

KINDS = {
    # Costs
    "sparse cost": _kind(SparseCost, **_OF_ENTRIES),
    "grid cost": _kind(GridCost, **_OF_ENTRIES),
    "full cost": _kind(
        FullCost,
        source="_source",
        pairs="_pairs",
        marks="_masks",
        fault="_input_status",
        hides_difference="_hides_difference",
    ),
    "rounding": _kind(Rounding, "relative", "absolute", "least"),
    "marks": _kind(Masks, "masked", "blank"),
    # What a full cost is computed from
    "matrix": _kind(FromMatrix, "costs"),
    "clouds": _kind(FromClouds, "x", "period", "position_error", "p", "keeps_digits", y="other"),
    "paths": _kind(FromPaths, "costs", "relative_error"),
    "sum": _kind(FromSum, "other", "weight", clouds="source"),
    "scaled": _kind(FromScaled, "source", "factor"),
    "factor": _kind(Factor, "digits", "divides"),
    "grid": _kind(FromGrid, "spacing", "sides", "wraps", "p"),
    "format 2 distance": _kind(Format2Distance, "source"),
    "all pairs": _kind(AllPairs, "shape", "grid", "wraps", "symmetric", "transposed"),
    # Patterns with their layouts, for `jax.export`, and for gradients, which have no pairs.
    "entries": _kind(
        EntryPattern,
        *("by_row", "by_col", "shape", "nse", "padded", "is_cheap"),
        rows="row_list",
        cols="col_list",
    ),
    "stencil": _kind(GridPattern, "offsets", "by_row", "by_col", "grid", "nse"),
    "chunks": _kind(Chunks, "indices", "source", "owners", "levels", "pick", "shape", "width"),
    "runs": _kind(Runs, "start", "count", "width"),
    "diagonals": _kind(Diagonals, "starts", "source", "rows", "cols", "padding", "wraps"),
    # Plans
    "plan": _kind(Plan, cost="_cost", view="_view", coupling="_coupling", symmetric="_symmetric"),
    "view": _kind(CostView, "unit", "counted", "offsets"),
    "kernel coupling": _kind(KernelCoupling, "kernel", "added"),
    "listed coupling": _kind(ListedCoupling, "pairs", "added", "potentials"),
    "potentials": _kind(DualPotentials, "f", "g", "reg", "prior"),
    "scaled kernel": _kind(terms.ScaledKernel, "scale", "frames", "left", "right", "may_trim"),
    "scale": _kind(Scale, "reference", "bits"),
    "rank one": _kind(terms.RankOne, "left", "right"),
    "rank one on allowed pairs": _kind(terms.RankOneOnAllowed, "left", "right", "forbids"),
    "diagonal": _kind(terms.Diagonal, "masses"),
    "listed pairs": _kind(terms.ListedPairs, "rows", "cols", "masses"),
    # Results
    "sinkhorn result": _kind(
        SinkhornResult, "value", "transport_cost", "f", "g", "plan", "error", "n_iter", "status"
    ),
    "steps result": _kind(StepsResult, "value", "transport_cost", "f", "g", "plan", "error"),
    "approx result": _kind(
        ApproxResult, "value", "lower_bound", "plan", "f", "g", "reg", "n_iter", "status"
    ),
    "divergence result": _kind(DivergenceResult, "value", "f", "g", "error", "n_iter", "status"),
    "gromov result": _kind(
        GromovResult, "value", "distortion", "plan", "error", "n_iter", "status"
    ),
    "assignment result": _kind(
        AssignmentResult,
        *("col_of_row", "row_of_col", "value", "lower_bound", "f", "g", "n_iter", "status"),
    ),
    "barycenter result": _kind(BarycenterResult, "histogram", "error", "n_iter", "status"),
    "free barycenter result": _kind(
        FreeBarycenterResult, "points", "value", "error", "n_iter", "status"
    ),
}

_NAMES = {kind.cls: name for name, kind in KINDS.items()}


def kind_of(cls: type) -> str:
    """A user's subclass is of its parent's kind."""
    for parent in cls.__mro__ if issubclass(cls, Stored) else (cls,):
        if parent in _NAMES:
            return _NAMES[parent]
    raise TypeError(f"A {cls.__name__} has no record, so what holds it cannot be pickled.")


def write(x: object) -> Record:
    name = kind_of(type(x))
    fields = {
        key: _plain(getattr(x, attribute)) for key, attribute in KINDS[name].attributes.items()
    }
    return patterns.without_layouts({"kind": name, **fields})


def _plain(x: object) -> object:
    if isinstance(x, Stored):
        return x  # Pickle asks for its record in turn, so a cost that plans share is stored once.
    if isinstance(x, jax.Array):
        return checks.to_numpy(x)
    if isinstance(x, np.ndarray):
        # It may be of a private subclass of JAX's, or a float64 input that `vmap` handed back.
        return cast(np.asarray(x))
    if type(x) is tuple:
        return tuple(map(_plain, x))
    is_container = x is None or type(x) in (list, dict)
    return x if is_container or jax.tree_util.all_leaves([x]) else write(x)


def read(record: Record) -> object:
    name = field(record, "kind", str)
    if name in patterns.READERS:
        return patterns.READERS[name](record)
    cls, attributes = KINDS[name]
    build: Callable[..., object] = cls._assemble if issubclass(cls, Cost) else cls
    return build(**{attribute: _working(record[key]) for key, attribute in attributes.items()})


def _working(x: object) -> object:
    if isinstance(x, dict) and "kind" in x:
        return read(x)
    if type(x) is tuple:
        return tuple(map(_working, x))
    if not isinstance(x, np.ndarray):
        return x
    # A gradient has float0 in place of integers, and only NumPy can hold that.
    return np.asarray(x) if x.dtype == jax.dtypes.float0 else checks.to_device(np.asarray(x))
