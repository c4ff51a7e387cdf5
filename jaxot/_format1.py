"""Opening pickles of format 1, which name private modules and layouts that no longer exist."""

import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxot import costs
from jaxot._base import status
from jaxot._kernel import coupling
from jaxot._layouts.pattern import EntryPattern, GridPattern
from jaxot._solvers import approx, divergence, plan, sinkhorn
from jaxot.costs import _cost


def _becoming(migrate: Callable[..., Any]) -> type:
    """A class whose unpickled instances turn into `migrate(**state)`."""

    class Retired:
        def __setstate__(self, state: dict[str, Any]) -> None:
            new = migrate(**state)
            vars(self).update(vars(new))
            self.__class__ = type(new)

    return Retired


class _Layout:
    """Dropped: a pattern's pairs are laid out afresh."""


def _each(build: Callable[..., Any], rank: int, *arrays: Any) -> Any:
    """`build` on arrays of this rank, or on each element of a batch of them."""
    if arrays[0].ndim == rank:
        return build(*arrays)
    elements = [_each(build, rank, *element) for element in zip(*arrays, strict=True)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *elements)


def _entries(row_list: Any, col_list: Any, shape: Any, padded: bool, **_: Any) -> EntryPattern:
    pairs = np.asarray(row_list), np.asarray(col_list)
    # A batch of different patterns needs the layout whose shapes do not depend on them.
    alike = not padded and all((x == x[(0,) * (x.ndim - 1)]).all() for x in pairs)
    build = EntryPattern.concrete if alike else EntryPattern.traced
    return _each(lambda rows, cols: build(rows, cols, shape), 1, *pairs)


def _grid(offsets: Any, grid: Any, **_: Any) -> GridPattern:
    return _each(lambda x: GridPattern.build(x, grid), 2, np.asarray(offsets))


def _cost_of(kind: Any) -> type:
    return _becoming(lambda **x: kind._assemble(**x, _distinct=jnp.zeros_like(x["_fault"], bool)))


def _results(module: Any, name: str) -> dict[str, Any]:
    return vars(module) | {name: _becoming(getattr(module, name))}


def install() -> None:
    """Give pickle the old module names. Functions were pickled under them too."""
    layouts = dict.fromkeys(["PaddedRows", "Block", "Scattered", "Diagonals", "Stencil"], _Layout)
    modules = {
        **dict.fromkeys(["_padded", "_scattered", "_shifted"], layouts),
        **dict.fromkeys(["_clouds", "_gram", "_graph", "_grid"], vars(costs)),
        "_pattern": {"EntryPattern": _becoming(_entries), "GridPattern": _becoming(_grid)},
        "_cost": {kind.__name__: _cost_of(kind) for kind in (_cost.SparseCost, _cost.GridCost)},
        "_coupling": vars(coupling),
        "_status": vars(status),
        "_plan": _results(plan, "Plan"),
        "_sinkhorn": _results(sinkhorn, "SinkhornResult"),
        "_approx": _results(approx, "ApproxResult"),
        "_divergence": _results(divergence, "DivergenceResult"),
    }
    for name, contents in modules.items():
        module = sys.modules[f"jaxot.{name}"] = types.ModuleType(f"jaxot.{name}")
        vars(module).update({key: x for key, x in contents.items() if not key.startswith("_")})
