"""Every promise, on grids."""

import conformance
from kinds import KINDS

test_promise = conformance.suite(*KINDS["grids"])
