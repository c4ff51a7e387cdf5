"""Every promise, on the path of large clouds."""

import conformance
import pytest
from kinds import KINDS

pytestmark = pytest.mark.usefixtures("small_tiles")

test_promise = conformance.suite(*KINDS["tiles"])
