"""Every promise, on sparse costs with listed entries."""

import conformance
from kinds import KINDS

QUICK = [("sparse", name) for name in ("jit", "plan_readers", "first_derivatives")]

test_promise = conformance.suite(*KINDS["entries"], quick=QUICK)
