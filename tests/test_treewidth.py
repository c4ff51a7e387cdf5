import numpy as np
import oracles
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from problems import problem

import jaxot
from jaxot import treewidth


def width_of(links, order):
    """Eliminate the nodes of a dense adjacency matrix one by one."""
    links, width = (links | links.T)[order][:, order], 0
    for node in range(len(links)):
        later = node + 1 + np.flatnonzero(links[node, node + 1 :])
        links[np.ix_(later, later)], width = True, max(width, len(later))
    return width


def fan(n):
    links = scipy.sparse.eye_array(n, k=1).tolil()
    links[0, 1:] = 1
    return links


@pytest.mark.parametrize(
    ("links", "exact"),
    [
        (np.zeros((3, 3)), 0),
        (np.eye(50, k=1), 1),
        (np.roll(np.eye(50), 1, axis=1), 2),
        (np.ones((9, 9)), 8),
        (oracles.grid_cost((6, 30), 2) == 1, 6),
        (fan(400).toarray(), 2),
    ],
)
def test_estimate_is_the_width_of_its_order_and_near_the_known_one(links, exact):
    result = treewidth.estimate(scipy.sparse.csr_array(links))
    assert sorted(result.order) == list(range(len(links)))
    assert result.width == width_of(links != 0, result.order)
    assert exact <= result.width <= exact + 4


def test_a_hub_among_many_nodes():
    assert treewidth.estimate(fan(50_000)).width == 2


@pytest.mark.parametrize("kind", ["cheap", "mixed"])
def test_kernel_factor_with_a_background(kind):
    p = problem(kind, symmetric=True)
    factor, A = treewidth.kernel_factor(p.cost(), reg=0.3), np.exp(-p.C / 0.3) - np.exp(-1 / 0.3)
    lower, order = factor.lower.toarray(), factor.order
    assert_allclose(lower @ lower.T, factor.shift * np.eye(10) - A[order][:, order], atol=1e-12)
    assert np.count_nonzero(lower, axis=0).max() <= width_of(p.mask, order) + 1


def test_refusals():
    with pytest.raises(ValueError, match="square"):
        treewidth.estimate(np.ones((2, 3)))
    with pytest.raises(ValueError, match="not symmetric"):
        treewidth.kernel_factor(jaxot.SparseCost.from_dense([[0, 1], [0, 0]], background=0), reg=1)
    with pytest.raises(ValueError, match="overflows"):
        treewidth.kernel_factor(jaxot.SparseCost.from_dense([[-1]], background=0), reg=1e-4)
    with pytest.raises(ValueError, match="max_entries"):
        treewidth.kernel_factor(jaxot.costs.grid((9, 9), radius=2), reg=1, max_entries=100)
