"""The promises that a solver could break on a multiple or a sum of costs."""

import conformance
from conformance import bracket, first_derivatives, jit, padding, units
from kinds import COMBINED

test_promise = conformance.suite(*COMBINED, promises=(bracket, units, padding))
test_sum = conformance.suite(COMBINED[-1], promises=(jit, first_derivatives))
