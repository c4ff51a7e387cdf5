"""Differentiable optimal transport, on full costs and on sparse ones with a background."""

from jaxot import _format1, costs, treewidth
from jaxot._base.status import ConvergenceError, ConvergenceWarning, Status
from jaxot._solvers.approx import ApproxResult, approx_ot, approx_ot_symmetric
from jaxot._solvers.barycenter import BarycenterResult, barycenter
from jaxot._solvers.divergence import DivergenceResult, sinkhorn_divergence
from jaxot._solvers.plan import Plan, round_plan
from jaxot._solvers.sinkhorn import SinkhornResult, sinkhorn, sinkhorn_symmetric
from jaxot.costs._cost import Cost, GridCost, SparseCost
from jaxot.costs._full import FullCost

__version__ = "0.1.0"

__all__ = [
    "ApproxResult",
    "BarycenterResult",
    "ConvergenceError",
    "ConvergenceWarning",
    "Cost",
    "DivergenceResult",
    "FullCost",
    "GridCost",
    "Plan",
    "SinkhornResult",
    "SparseCost",
    "Status",
    "approx_ot",
    "approx_ot_symmetric",
    "barycenter",
    "costs",
    "round_plan",
    "sinkhorn",
    "sinkhorn_divergence",
    "sinkhorn_symmetric",
    "treewidth",
]

# Pickles then name the public path, which outlives any change to the private folders.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
_format1.install()
