"""Every promise, on full costs between two clouds."""

import conformance
from kinds import KINDS

QUICK = [("points_16d", name) for name in ("units", "padding", "memory")]

test_promise = conformance.suite(*KINDS["clouds"], quick=QUICK)
