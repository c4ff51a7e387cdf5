"""Differentiable optimal transport, on full costs and on sparse ones with a background."""

from jaxot import costs, treewidth
from jaxot._base.status import ConvergenceError, ConvergenceWarning, Status
from jaxot._plans.plan import Plan
from jaxot._platforms.choice import compiling_for
from jaxot._solvers.approx import ApproxResult, approx_ot, approx_ot_symmetric
from jaxot._solvers.assignment import AssignmentResult, assignment
from jaxot._solvers.barycenter import BarycenterResult, barycenter
from jaxot._solvers.divergence import DivergenceResult, sinkhorn_divergence
from jaxot._solvers.free_barycenter import FreeBarycenterResult, free_barycenter
from jaxot._solvers.gromov import GromovResult, gromov_wasserstein
from jaxot._solvers.ordering import soft_rank, soft_sort, soft_top_k
from jaxot._solvers.plan import round_plan
from jaxot._solvers.sinkhorn import SinkhornResult, sinkhorn, sinkhorn_symmetric
from jaxot._solvers.sliced import sliced_wasserstein, wasserstein_1d
from jaxot._solvers.steps import StepsResult, sinkhorn_steps
from jaxot._storage import pickling as _pickling
from jaxot._storage.pickling import _restore as _restore
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost
from jaxot.costs._sparse_cost import GridCost, SparseCost

__version__ = "0.1.0"

__all__ = [
    "ApproxResult",
    "AssignmentResult",
    "BarycenterResult",
    "ConvergenceError",
    "ConvergenceWarning",
    "Cost",
    "DivergenceResult",
    "FreeBarycenterResult",
    "FullCost",
    "GridCost",
    "GromovResult",
    "Plan",
    "SinkhornResult",
    "SparseCost",
    "Status",
    "StepsResult",
    "approx_ot",
    "approx_ot_symmetric",
    "assignment",
    "barycenter",
    "compiling_for",
    "costs",
    "free_barycenter",
    "gromov_wasserstein",
    "round_plan",
    "sinkhorn",
    "sinkhorn_divergence",
    "sinkhorn_steps",
    "sinkhorn_symmetric",
    "sliced_wasserstein",
    "soft_rank",
    "soft_sort",
    "soft_top_k",
    "treewidth",
    "wasserstein_1d",
]

_pickling.install()
