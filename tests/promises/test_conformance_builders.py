"""The builders' own promises, on those whose costs take another kind's path through a solver."""

import conformance
import jax
import numpy as np
import pytest
from kinds import BY_NAME, OTHER_BUILDERS

test_promise = conformance.suite(*OTHER_BUILDERS, promises=conformance.BUILDER_PROMISES)


def path_of(kind):
    """The types that make up the cost's matrix and its kernel."""
    _, problem, build = conformance.prepare(kind)
    types = set()

    def note_types(inputs):
        cost = build(*inputs)
        matrix, cost_range, _ = cost._checked(np.dtype(float), cost._usable)
        jax.tree.leaves((matrix, matrix.kernel(cost_range)), is_leaf=lambda x: types.add(type(x)))

    jax.eval_shape(note_types, problem.inputs)
    return {x for x in types if x.__module__.startswith("jaxot.")}


@pytest.mark.parametrize("kind", OTHER_BUILDERS, ids=lambda kind: kind.name)
def test_the_path_is_that_of_a_kind_that_keeps_every_promise(kind):
    assert path_of(kind) == path_of(BY_NAME[OTHER_BUILDERS[kind]])
    assert path_of(kind) != path_of(BY_NAME["dense"])
