"""The paper's cost, `A @ A.T`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot.costs import _formats as formats
from jaxot.costs._cost import SparseCost, from_entries
from jaxot.costs._sizing import check_size, expand_counts


def gram(A: Any, *, max_entries: int = MAX_ENTRIES) -> SparseCost:
    """`A @ A.T` with background 0. It stores the pairs of rows that share a column.

    Args:
        A: A BCOO, BCSR, SciPy or dense matrix, with entries of either sign. The cost is
            differentiable in a BCOO's data, under `jit` too if its indices are concrete. A traced
            dense `A` has no known zeros, so every pair is stored.
        max_entries: The most entries to accept.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.gram([[1, 0], [2, -1], [0, 3]]).todense())
        [[ 1.  2.  0.]
         [ 2.  5. -3.]
         [ 0. -3.  9.]]
    """
    if not formats.is_sparse(A) and checks.is_traced(A):
        A = formats.check_matrix("A", checks.real_array("A", A))
        checks.within_budget("A traced, dense A gives", len(A) ** 2, max_entries, "Pass a BCOO")
        A = A.astype(checks.working_dtype(A))
        return SparseCost.from_dense(jnp.matmul(A, A.T, precision="highest"), background=0.0)
    entries = formats.read_matrix("A", A)
    host = checks.on_host(entries.values)
    checks.finite("A", entries.values)
    n, indices = entries.shape[0], (np.asarray(entries.rows), np.asarray(entries.cols))
    links = scipy.sparse.csr_array((np.ones(len(indices[0]), bool), indices), entries.shape)
    pattern = _product_pattern(links, max_entries)
    rows = np.repeat(np.arange(n), np.diff(pattern.indptr))
    keys = rows * n + pattern.indices
    dtype = checks.working_dtype(entries.values)
    if host is None:
        values = _traced_values(indices, checks.cast(entries.values, dtype), keys, n, max_entries)
    else:
        factor = scipy.sparse.csr_array((host.astype(np.float64), indices), entries.shape)
        product = (factor @ factor.T).tocoo()
        if np.abs(product.data).max(initial=0) > np.finfo(dtype).max:
            raise ValueError(f"A @ A.T overflows {dtype}. Scale A down.")
        values = np.zeros(len(keys), dtype)
        values[np.searchsorted(keys, product.row.astype(np.int64) * n + product.col)] = product.data
    return from_entries("A", formats.Entries(rows, pattern.indices, values, (n, n)), 0.0)


def _product_pattern(factor: Any, max_entries: int) -> Any:
    n, transposed = factor.shape[0], factor.T.tocsr()
    heights = np.diff(transposed.indptr).astype(np.float64)
    remedy = "Use a sparser A"
    if heights.any():
        tallest = f"column {heights.argmax()}, which has {heights.max():,.0f}"
        remedy = f"A column of k entries alone gives k * k: drop or split {tallest}"
    checks.within_budget("A @ A.T has at least", heights.max(initial=0) ** 2, max_entries, remedy)

    def lengths(rows: np.ndarray) -> np.ndarray:
        return np.diff((factor[rows] @ transposed).indptr)

    check_size("A @ A.T has", np.minimum(factor @ heights, n), lengths, max_entries, remedy)
    return (factor @ transposed).sorted_indices()


def _traced_values(indices: Any, data: Any, keys: np.ndarray, n: int, max_entries: int) -> Any:
    """Multiply every two entries of a column, and add the products into their pairs of rows."""
    rows, cols = indices
    order, heights = np.argsort(cols, kind="stable"), np.bincount(cols)
    products = np.square(heights, dtype=np.float64).sum()
    checks.within_budget("Differentiating A @ A.T takes", products, max_entries, "Use a sparser A")
    member, place = expand_counts(heights[cols[order]])
    first = order[member]
    second = order[(np.cumsum(heights) - heights)[cols[first]] + place]
    target = np.searchsorted(keys, rows[first].astype(np.int64) * n + rows[second])
    return jax.ops.segment_sum(data[first] * data[second], target, len(keys))
