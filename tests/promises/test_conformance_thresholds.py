"""The far side of every threshold, alone and under vmap. The other files take the near side."""

import dataclasses

import conformance
from conformance import (
    assignment,
    bracket,
    exact_solvers_in_a_batch,
    first_derivatives,
    gromov_wasserstein_in_a_batch,
    jit,
    plan_readers,
    products,
    products_in_a_batch,
    vmap,
)
from kinds import BUILT_PAST_THRESHOLDS, BY_NAME, LATTICE, PAST_THRESHOLDS

from jaxot._platforms.records import CPU, GPU, TPU

_ALONE = bracket, jit, plan_readers, first_derivatives, products, assignment

test_promise = conformance.suite(*PAST_THRESHOLDS, promises=(*_ALONE, vmap))
test_builder = conformance.suite(*BUILT_PAST_THRESHOLDS, promises=(bracket, products_in_a_batch))
test_exact_batch = conformance.suite(
    BY_NAME["dense"], *PAST_THRESHOLDS, promises=[exact_solvers_in_a_batch]
)
test_steps = conformance.suite(
    *map(BY_NAME.get, ["dense_in_blocks", "expanded_points", "long_grid"]),
    promises=[conformance.steps],
)
test_steps_batch = conformance.suite(
    *map(BY_NAME.get, ["sparse", "points_2d", "dense_in_blocks", "pooled_grid"]),
    promises=[conformance.steps_forwards_in_a_batch],
)
test_gromov_batch = conformance.suite(
    *map(BY_NAME.get, ["dense", "dense_in_blocks", "expanded_points"]),
    promises=[gromov_wasserstein_in_a_batch],
)


def test_every_field_of_the_record_is_moved():
    """By a kind here, or by the forms in `test_conformance_platforms.py`."""
    usual, moved = dataclasses.asdict(CPU), set()
    changed = (kind.changed(CPU) for kind in (*PAST_THRESHOLDS, *BUILT_PAST_THRESHOLDS, LATTICE))
    for record in (*changed, GPU, TPU):
        moved |= {name for name in usual if getattr(record, name) != usual[name]}
    assert moved == set(usual)
