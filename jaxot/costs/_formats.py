"""Reading BCOO, BCSR and SciPy matrices as lists of entries, with stored zeros kept."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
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


def check_matrix(name: str, matrix: Any) -> Any:
    if len(matrix.shape) != 2:
        raise checks.bad_shape(name, matrix, "be a matrix", matrix.shape[-2:])
    return matrix


def read_sparse(name: str, matrix: Any, *, zeros_matter: bool) -> Entries:
    if scipy.sparse.issparse(check_matrix(name, matrix)):
        doubtful = matrix.format == "dia" and zeros_matter
        coo = _keep_zero_diagonals(name, matrix) if doubtful else matrix.tocoo()
        if zeros_matter and _has_block_fill(matrix):
            warnings.warn(
                f"{name} is in BSR format, which fills its blocks with zeros, and each is read as "
                "a pair of cost 0. Pass .tocsr() to keep them, and call eliminate_zeros() on that "
                "to give them the background.",
                stacklevel=3,
            )
        return Entries(coo.row, coo.col, checks.real_array(name, coo.data), coo.shape)
    # NumPy compiles nothing, and keeps concrete indices concrete while a jit is tracing.
    traced = checks.is_traced(matrix.indices, getattr(matrix, "indptr", None))
    data = matrix.data if checks.is_traced(matrix.data) else np.asarray(matrix.data)
    values, xp = checks.real_array(name, data.ravel()), jnp if traced else np
    rows, cols, padding = (_bcsr_indices if isinstance(matrix, BCSR) else _bcoo_indices)(xp, matrix)
    if traced:
        return Entries(rows, cols, values, matrix.shape, padding)
    return Entries(rows[~padding], cols[~padding], values[~padding], matrix.shape)


def _has_block_fill(matrix: Any) -> bool:
    return getattr(matrix, "blocksize", (1, 1)) != (1, 1) and not matrix.data.all()


def read_matrix(name: str, matrix: Any) -> Entries:
    """A sparse or dense matrix with a concrete pattern. Dense or BSR, it stores no zeros."""
    if is_sparse(matrix):
        if _has_block_fill(matrix):
            matrix = matrix.tocoo(copy=True)
            matrix.eliminate_zeros()
        entries = read_sparse(name, matrix, zeros_matter=False)
        if checks.is_traced(entries.rows, entries.cols):
            raise TypeError(
                f"{name} has traced indices, but its pattern must be concrete. Close over the "
                "indices, as a JAX array made outside jit, and trace only the values."
            )
        check_range(name, entries)
        return entries
    dense = check_matrix(name, checks.real_array(name, matrix))
    if checks.is_traced(dense):
        raise TypeError(
            f"{name} is dense and traced, so its pattern is unknown. Pass a BCOO with concrete "
            "indices and traced data."
        )
    rows, cols = np.nonzero(np.asarray(dense))
    return Entries(rows, cols, np.asarray(dense)[rows, cols], dense.shape)


def check_range(name: str, entries: Entries) -> None:
    for axis, indices, size in zip(("rows", "cols"), entries[:2], entries.shape, strict=True):
        outside = np.asarray(indices)[(np.asarray(indices) < 0) | (np.asarray(indices) >= size)]
        if len(outside):
            raise ValueError(
                f"{name}: index {outside[0]} in {axis} is out of range for shape {entries.shape}. "
                f"Indices run from 0 to {size - 1}."
            )


def _bcoo_indices(xp: Any, matrix: Any) -> tuple[Any, Any, Any]:
    """The data's axes are (batch..., nse, dense...), and the matrix's (batch, sparse, dense)."""
    shape, batch, dense = matrix.data.shape, matrix.n_batch, matrix.n_dense
    if shape[:batch] != matrix.shape[:batch]:
        raise ValueError("matrix broadcasts its data over rows. Use update_layout(n_batch=0).")
    indices = xp.moveaxis(xp.asarray(matrix.indices), -1, 0)[(...,) + (None,) * dense]
    sparse = [xp.broadcast_to(index, shape).ravel() for index in indices]
    counted = [index.ravel() for k, index in enumerate(xp.indices(shape)) if k != batch]
    rows, cols = counted[:batch] + sparse + counted[batch:]
    below, beside = rows >= matrix.shape[0], cols >= matrix.shape[1]
    if len(sparse) < 2 or (xp is np and checks.is_traced(matrix.data)):
        return rows, cols, below | beside
    # bcoo_concatenate brings one index of its padding into range. With a value, that is a mistake.
    empty = xp.asarray(matrix.data).ravel() == 0
    return rows, cols, xp.where(empty, below | beside, below & beside)


def _bcsr_indices(xp: Any, matrix: Any) -> tuple[Any, Any, Any]:
    starts = xp.asarray(matrix.indptr)
    rows = xp.searchsorted(starts, xp.arange(matrix.nse, dtype=starts.dtype), side="right") - 1
    return rows, xp.asarray(matrix.indices), rows >= matrix.shape[0]


def _keep_zero_diagonals(name: str, matrix: Any) -> Any:
    """SciPy drops every zero of a DIA matrix, but a whole diagonal of them is there on purpose."""
    filled = scipy.sparse.dia_array((np.ones(matrix.data.shape), matrix.offsets), matrix.shape)
    rows, cols = filled.tocoo().coords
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
