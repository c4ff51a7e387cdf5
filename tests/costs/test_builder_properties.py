"""Builders against dense NumPy, on generated inputs. Shapes are fixed, so little recompiles."""

import warnings

import jax
import numpy as np
import oracles
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from test_clouds import dense

from jaxot import SparseCost, costs

N = 6
MASKS = arrays(bool, (2, N))
ORIGINS = st.sampled_from([0, 5.4e6, -1.7e9, 1.7e9 + 64, 1e12])


@st.composite
def clusters(draw, d):
    """Two clouds, each point near one of two origins."""
    origins = draw(arrays(float, (2, d), elements=ORIGINS))
    offsets = draw(arrays(int, (2, N, d), elements=st.integers(-9, 9), fill=st.nothing()))
    return origins[draw(arrays(int, (2, N), elements=st.integers(0, 1)))] + 0.1 * offsets


@given(st.sampled_from([1, 3, 9]).flatmap(clusters), MASKS, st.floats(0.05, 3), st.booleans())
def test_concrete_points(clouds, keep, radius, x64):
    D = np.where(np.outer(*keep), oracles.distances(*clouds), np.inf)
    x, y = np.where(keep[..., None], clouds, np.nan)
    with jax.enable_x64(x64):
        for room in (None, N):
            cost = costs.points(x, y, radius=radius, p=1, mask=tuple(keep), max_neighbors=room)
            assert_allclose(dense(cost), np.minimum(D, radius), rtol=1e-6)


@jax.jit
def compiled_points(x, y, keep, radius):
    return costs.points(x, y, radius=radius, p=1, mask=tuple(keep), max_neighbors=3)


@given(st.sampled_from([2, 4]).flatmap(clusters), MASKS, st.sampled_from([0.05, 0.55, 1.55]))
def test_traced_points(clouds, keep, radius):
    D = np.where(np.outer(*keep), oracles.distances(*clouds), np.inf)
    cost = compiled_points(*np.where(keep[..., None], clouds, np.nan), keep, radius)
    needed, told = (radius > D).sum(1).max(), int(cost.neighbors_needed)
    assert told == needed or told > needed > 3
    assert_allclose(dense(cost), np.minimum(D, radius) if needed <= 3 else np.nan)


@given(st.sampled_from([2, 9]).flatmap(clusters), st.integers(1, N), st.booleans())
def test_knn(clouds, k, x64):
    D = oracles.distances(*clouds)
    with jax.enable_x64(x64):
        C = dense(costs.knn(*clouds, k=k, background=np.inf, p=1, symmetric=True))
    assert_allclose(C[np.isfinite(C)], D[np.isfinite(C)], rtol=1e-6)
    for found, truth in ((C, D), (C.T, D.T)):  # among ties, any choice is right
        assert_allclose(np.sort(found)[:, :k], np.sort(truth)[:, :k], rtol=1e-6)


def in_format(matrix, name):
    coo = scipy.sparse.coo_array(matrix)
    if name == "bcoo":
        spare = (0, N * N - coo.nnz)
        indices = np.stack([np.pad(i, spare, constant_values=N) for i in coo.coords], axis=1)
        return BCOO((np.pad(coo.data, spare), indices), shape=coo.shape)
    if name == "bcsr":
        csr, spare = coo.tocsr(), (0, N * N - coo.nnz)
        return BCSR((np.pad(csr.data, spare), np.pad(csr.indices, spare), csr.indptr), shape=(N, N))
    return coo.tobsr((2, 3)) if name == "bsr" else coo.asformat(name)


@pytest.mark.parametrize("name", ["coo", "csr", "csc", "bsr", "dia", "lil", "dok", "bcoo", "bcsr"])
@given(arrays(float, (N, N), elements=st.sampled_from([0, 0, 0, 1, 2.5])))
def test_sparse_formats(name, A):
    matrix, D = in_format(A, name), np.where(np.eye(N), 0, np.where(A, A, np.inf))
    for k in range(N):
        D = np.minimum(D, D[:, k, None] + D[k])
    assert_allclose(dense(costs.graph(matrix, radius=4, directed=True)), np.minimum(D, 4))
    assert_allclose(dense(costs.gram(matrix)), A @ A.T)
    with warnings.catch_warnings(record=True, action="always") as caught:
        C = dense(SparseCost(matrix, background=7))
    assert_allclose(C[A > 0], A[A > 0])
    assert (C[A == 0] == 7).all() or "BSR" in str(caught[0].message)
