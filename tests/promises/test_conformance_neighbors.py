"""Every promise, on sparse costs between two clouds."""

import conformance
from kinds import KINDS

test_promise = conformance.suite(*KINDS["neighbors"])
