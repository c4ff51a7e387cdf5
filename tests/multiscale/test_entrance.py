"""What `approx_ot` hands to the coarse-to-fine solver, and makes of its certificate."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxot
from jaxot import costs


@pytest.mark.parametrize("shift", [30, 0.01])
def test_a_line_is_exact_however_short_the_moves(shift):
    t = 1.7e9 + np.linspace(0, 1e7, 50)
    res = jaxot.approx_ot(costs.points(t, t + shift), relative_accuracy=1e-12)
    optimum = sum((Fraction(u + shift) - Fraction(u)) ** 2 for u in t) / len(t)
    assert res.converged
    assert float(res.lower_bound) <= optimum <= float(res.value)


def test_a_far_point_without_weight_does_not_blur_an_extended_plan():
    x, y, new = np.random.default_rng(0).random((3, 20, 1))
    weights = np.r_[np.full(20, 0.05), 0]
    plans = [
        jaxot.approx_ot(costs.points(np.r_[x, [[far]]], y), weights, relative_accuracy=1e-3).plan
        for far in (0.5, 1e9)
    ]
    near, far = (plan.extend(costs.points(new, y)).project(y) for plan in plans)
    assert np.isfinite(near).all()
    assert_array_equal(far, near)
