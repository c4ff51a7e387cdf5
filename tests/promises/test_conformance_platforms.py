"""A GPU's and a TPU's forms, run on this machine, on each kind whose program they change.

`--forms gpu` or `--forms tpu` runs any other test in them too.
"""

import conformance
from conformance import (
    assignment,
    bracket,
    exact_solvers_in_a_batch,
    first_derivatives,
    jit,
    memory,
    plan_readers,
    products_in_a_batch,
    shard_map,
    vmap,
)
from kinds import BY_NAME

from jaxot._platforms.records import GPU, TPU

_SOLVE = jit, plan_readers, first_derivatives  # these share one program


def suite(record, names, promises):
    kinds = (BY_NAME[name]._replace(base=record) for name in names.split())
    return conformance.suite(*kinds, promises=promises)


test_gpu = suite(GPU, "sparse pooled_points", (bracket, *_SOLVE))
test_gpu_grid = suite(GPU, "truncated_grid", [vmap])
test_gpu_clouds = suite(GPU, "points_2d", [shard_map, memory])
test_gpu_assignment = suite(GPU, "dense_in_blocks", [assignment, exact_solvers_in_a_batch])
test_tpu = suite(TPU, "sparse", (bracket, *_SOLVE))
test_tpu_builders = suite(
    TPU, "knn cosine periodic_points pairwise", [bracket, products_in_a_batch]
)
