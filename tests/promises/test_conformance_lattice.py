"""The promises that the lattice could break. With the tiles, its programs compile slowly."""

import conformance
from conformance import bracket, first_derivatives, jit, padding, plan_readers, units
from kinds import LATTICE

test_promise = conformance.suite(
    LATTICE, promises=(bracket, units, padding, jit, plan_readers, first_derivatives)
)
