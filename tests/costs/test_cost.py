import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_array_equal
from problems import MASK, problem

from jaxot import SparseCost

C = np.where(MASK, problem().C, 7.0)
ROWS, COLS = np.nonzero(MASK)
WITH_ZERO = np.where(np.arange(88).reshape(C.shape) == 2, 0, C)


def coo(dense):
    return scipy.sparse.coo_array((dense[MASK], (ROWS, COLS)), C.shape)


def bcoo(dense, padding=0, index_dtype=np.int32):
    order = np.random.default_rng(0).permutation(len(ROWS))
    indices = np.r_[np.c_[ROWS, COLS][order], np.tile(C.shape, (padding, 1))].astype(index_dtype)
    return BCOO(
        (jnp.asarray(np.r_[dense[MASK][order], np.zeros(padding)]), jnp.asarray(indices)),
        shape=C.shape,
    )


@pytest.mark.parametrize("name", ["coo", "csr", "csc", "lil", "dok"])
def test_scipy_formats_keep_stored_zeros(name):
    assert_array_equal(SparseCost(coo(WITH_ZERO).asformat(name), background=7).todense(), WITH_ZERO)


@pytest.mark.parametrize("blocks", [(2, 2), (1, 4)])
def test_zeros_in_bsr_blocks_are_stored_with_a_warning(blocks):
    identity = scipy.sparse.eye_array(4).tobsr(blocks)
    filled = np.kron(np.eye(2), np.ones((2, 2))) if blocks == (2, 2) else np.ones((4, 4))
    with pytest.warns(UserWarning, match=r"BSR.*eliminate_zeros") as caught:
        assert_array_equal(
            SparseCost(identity, background=9).todense(), np.where(filled, np.eye(4), 9)
        )
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        SparseCost(scipy.sparse.bsr_array(filled, blocksize=blocks), background=9)
        SparseCost(identity, background=0)
        assert_array_equal(
            SparseCost(coo(WITH_ZERO).tobsr((1, 1)), background=7).todense(), WITH_ZERO
        )


def test_dia_keeps_a_diagonal_of_zeros_and_warns_of_doubtful_ones():
    band = scipy.sparse.diags_array([1.0, 0.0, 1.0], offsets=[-1, 0, 1], shape=(4, 4))
    distance = np.abs(np.subtract.outer(range(4), range(4)))
    assert_array_equal(SparseCost(band, background=2).todense(), np.minimum(distance, 2))
    with pytest.warns(UserWarning, match="DIA"):
        assert_array_equal(SparseCost(coo(C).todia(), background=7).todense(), C)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    "form", ["unsorted", "padded", "int64", "row-batched", "bcsr", "padded bcsr"]
)
def test_jax_formats(form, traced, default_config):
    csr, dense = coo(WITH_ZERO).tocsr(), C if form in ("row-batched", "padded bcsr") else WITH_ZERO
    with jax.enable_x64():
        matrix = {
            "unsorted": lambda: bcoo(dense),
            "padded": lambda: bcoo(dense, padding=3),
            "int64": lambda: bcoo(dense, index_dtype=np.int64),
            "row-batched": lambda: BCOO.fromdense(MASK * C, n_batch=1),
            "bcsr": lambda: BCSR((csr.data, csr.indices, csr.indptr), shape=C.shape),
            "padded bcsr": lambda: BCSR.fromdense(MASK * C, nse=len(ROWS) + 3),
        }[form]()

        def read(matrix):
            return SparseCost(matrix, background=7).todense()

        assert_array_equal((jax.jit(read) if traced else read)(matrix), dense)


def test_attributes_keep_the_callers_order():
    rows, cols, values = ROWS[::-1], COLS[::-1], C[MASK][::-1].copy()
    cost = SparseCost.from_entries(rows, cols, values, shape=C.shape, background=7)
    values[:] = 0  # the cost holds its own copy
    assert (cost.shape, cost.nse, cost.background) == ((11, 8), len(rows), 7)
    assert_array_equal([cost.rows, cost.cols, cost.values], [rows, cols, C[rows, cols]])
    assert_array_equal([cost.T.rows, cost.T.cols], [cols, rows])
    assert_array_equal(cost.T.todense(), C.T)
    assert_array_equal(cost.with_values(2 * cost.values, 14).todense(), 2 * C)
    assert_array_equal(jax.tree.map(lambda x: x, cost).todense(), C)


def test_from_dense_stores_what_differs_from_the_background():
    cost = SparseCost.from_dense(WITH_ZERO, background=7)
    assert cost.nse == MASK.sum()
    assert_array_equal(cost.todense(), WITH_ZERO)
    assert_array_equal(jax.jit(lambda C: SparseCost.from_dense(C, background=7).todense())(C), C)
    assert SparseCost.from_dense(np.float32([[0.1, 1]]), background=0.1).nse == 1


def test_a_hub_row_does_not_pad_the_others():
    n = 200_000
    rows, cols = np.r_[np.zeros(n, int), np.arange(1, n)], np.r_[np.arange(n), np.arange(1, n)]
    cost = SparseCost.from_entries(rows, cols, np.ones(len(rows)), shape=(n, n), background=2)
    assert sum(leaf.size for leaf in jax.tree.leaves(cost)) < 12 * cost.nse


def entries(rows=(0, 1), cols=(0, 1), values=(1, 2), shape=(2, 2), background=0):
    return SparseCost.from_entries(rows, cols, values, shape=shape, background=background)


@pytest.mark.parametrize(
    ("error", "message", "build"),
    [
        (ValueError, r"pair \(0, 1\) is repeated", lambda: entries([0, 0], [1, 1])),
        (
            ValueError,
            "repeated",
            lambda: SparseCost(scipy.sparse.coo_array(([1, 1], ([0, 0], [0, 0]))), background=1),
        ),
        (ValueError, "index -1 in rows", lambda: entries(rows=[-1, 0])),
        (ValueError, "index 2 in cols", lambda: entries(cols=[0, 2])),
        (ValueError, "index 4294967296 in cols", lambda: entries(cols=[0, 2**32])),
        (TypeError, "rows must hold integers", lambda: entries(rows=[0.0, 1.0])),
        (ValueError, "same length", lambda: entries(rows=[0])),
        (ValueError, "values has shape", lambda: entries(values=[1])),
        (ValueError, "values contains NaN", lambda: entries(values=[1, np.nan])),
        (ValueError, "values contains NaN or -inf", lambda: entries(values=[1, -np.inf])),
        (TypeError, "values is complex", lambda: entries(values=[1, 1j])),
        (ValueError, "background contains NaN", lambda: entries(background=np.nan)),
        (TypeError, "background must hold real", lambda: entries(background=None)),
        (ValueError, "background must be a scalar", lambda: entries(background=[1, 2])),
        (ValueError, "shape", lambda: entries(shape=(2, 0))),
        (ValueError, "int32", lambda: entries(shape=(2, 2**31))),
        (TypeError, "from_dense", lambda: SparseCost(C, background=1)),
        (TypeError, "background", lambda: SparseCost(coo(C))),
        (
            ValueError,
            "vmap",
            lambda: SparseCost(BCOO.fromdense(jnp.ones((2, 3, 3)), n_batch=1), background=0),
        ),
        (ValueError, "1,000,000,000,000 entries", lambda: entries(shape=(10**6, 10**6)).todense()),
        (ValueError, "values has shape", lambda: entries().with_values([1, 2, 3])),
        (AttributeError, "immutable", lambda: setattr(entries(), "background", 3)),
    ],
)
def test_bad_costs_are_refused_by_name(error, message, build):
    with pytest.raises(error, match=message):
        build()
