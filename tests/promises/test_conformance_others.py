"""Every promise, on a function, a matrix and a kernel that is not stored."""

import conformance
from kinds import KINDS

test_promise = conformance.suite(*KINDS["others"])
