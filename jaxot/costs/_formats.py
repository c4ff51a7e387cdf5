"""Reading BCOO, BCSR and SciPy matrices as lists of entries, with stored zeros kept."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from jaxot._base import checks
from jaxot._base.checks import AnyArray


class Entries(NamedTuple):
    rows: AnyArray
    cols: AnyArray
    values: AnyArray
    shape: tuple[int, int]
    padding: jax.Array | bool = False  # only traced indices keep their padding


def is_sparse(matrix: Any) -> bool:
    return isinstance(matrix, BCOO | BCSR) or scipy.sparse.issparse(matrix)


def read_sparse(name: str, matrix: Any, *, zeros_matter: bool) -> Entries:
    if len(matrix.shape) != 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must be one matrix. For a batch of patterns, "
            "build each cost inside jax.vmap."
        )
    if scipy.sparse.issparse(matrix):
        coo = (
            _keep_zero_diagonals(name, matrix)
            if matrix.format == "dia" and zeros_matter
            else matrix.tocoo()
        )
        return Entries(coo.row, coo.col, checks.real_array(name, coo.data), coo.shape)
    with jax.ensure_compile_time_eval():
        rows, cols, padding = (
            _bcsr_indices(matrix) if isinstance(matrix, BCSR) else _bcoo_indices(matrix)
        )
        values = checks.real_array(name, matrix.data.ravel())
        if checks.is_traced(rows, cols):
            return Entries(rows, cols, values, matrix.shape, padding)
        keep = np.flatnonzero(~np.asarray(padding))
        return Entries(np.asarray(rows)[keep], np.asarray(cols)[keep], values[keep], matrix.shape)


def read_matrix(name: str, matrix: Any) -> Entries:
    """A sparse or dense matrix with a concrete pattern. A dense one stores its non-zeros."""
    if is_sparse(matrix):
        entries = read_sparse(name, matrix, zeros_matter=False)
        if checks.is_traced(entries.rows, entries.cols):
            raise TypeError(
                f"{name} has traced indices, but its pattern must be concrete. Close over the "
                "indices, as a JAX array made outside jit, and trace only the values."
            )
        check_range(name, entries)
        return entries
    dense = checks.real_array(name, matrix)
    if dense.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {dense.shape}.")
    if checks.is_traced(dense):
        raise TypeError(
            f"{name} is dense and traced, so its pattern is unknown. Pass a BCOO with concrete "
            "indices and traced data."
        )
    rows, cols = np.nonzero(np.asarray(dense))
    return Entries(rows, cols, np.asarray(dense)[rows, cols], (dense.shape[0], dense.shape[1]))


def check_range(name: str, entries: Entries) -> None:
    for axis, indices, size in zip(("rows", "cols"), entries[:2], entries.shape, strict=True):
        outside = np.asarray(indices)[(np.asarray(indices) < 0) | (np.asarray(indices) >= size)]
        if len(outside):
            raise ValueError(
                f"{name}: index {outside[0]} in {axis} is out of range for shape {entries.shape}. "
                f"Indices run from 0 to {size - 1}."
            )


def _bcoo_indices(matrix: BCOO) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The data's axes are (batch..., nse, dense...), and the matrix's (batch, sparse, dense)."""
    shape, batch, dense = matrix.data.shape, matrix.n_batch, matrix.n_dense
    if shape[:batch] != matrix.shape[:batch]:
        raise ValueError(
            "matrix broadcasts its data over rows. Expand it with update_layout(n_batch=0)."
        )
    sparse = [
        jnp.broadcast_to(matrix.indices[(..., k) + (None,) * dense], shape).ravel()
        for k in range(matrix.n_sparse)
    ]
    counted = [
        lax.broadcasted_iota(jnp.int32, shape, k).ravel() for k in range(len(shape)) if k != batch
    ]
    rows, cols = counted[:batch] + sparse + counted[batch:]
    padding = jnp.full(rows.shape, bool(sparse))
    for indices, size in zip(sparse, matrix.shape[batch:], strict=False):
        padding &= indices >= size
    return rows, cols, padding


def _bcsr_indices(matrix: BCSR) -> tuple[jax.Array, jax.Array, jax.Array]:
    slots = jnp.arange(matrix.nse, dtype=matrix.indptr.dtype)
    rows = jnp.searchsorted(matrix.indptr, slots, side="right") - 1
    return rows, matrix.indices, rows >= matrix.shape[0]


def _keep_zero_diagonals(name: str, matrix: Any) -> Any:
    """SciPy drops every zero of a DIA matrix, but a whole diagonal of them is there on purpose."""
    everything = scipy.sparse.dia_array(
        (np.ones(matrix.data.shape), matrix.offsets), matrix.shape
    ).tocoo()
    rows, cols = everything.row, everything.col
    order = np.argsort(matrix.offsets)
    diagonal = order[np.searchsorted(matrix.offsets[order], cols - rows)]
    values = matrix.data[diagonal, cols]
    keep = (values != 0) | (np.bincount(diagonal, values != 0) == 0)[diagonal]
    if not keep.all():
        warnings.warn(
            f"{name} is in DIA format, which cannot tell a stored zero from a gap in a diagonal. "
            "Zeros beside other values are read as gaps. Pass COO or CSR to choose.",
            stacklevel=4,
        )
    return scipy.sparse.coo_array((values[keep], (rows[keep], cols[keep])), matrix.shape)
