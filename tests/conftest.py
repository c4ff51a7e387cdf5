import collections
import contextlib
import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings
from sizes import SMALL_TILES

from jaxot._platforms.choice import compiling_for, on_platform, platform

# Most of a test's time is compiling, which these flags make about three times as fast.
# Set XLA_FLAGS="" to test with the compiler as a user has it.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer has
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

# Collecting JAX's many small objects and recording tracebacks take a tenth of the time.
gc.set_threshold(200_000, 30, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **_common)
settings.register_profile("campaign", max_examples=2000, **_common)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--problems", type=int, help="how many seeded problems to try")
    parser.addoption("--all-programs", action="store_true", help="for the accelerators' compilers")
    parser.addoption("--forms", choices=["gpu", "tpu"], help="run in that platform's forms")


def pytest_configure(config):
    # The workers need many of the same programs, and loading one is six times as fast as compiling.
    # JAX compresses them with zstandard if that is installed, which is far quicker than zlib.
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    config.option.loadscopereorder = False  # pytest-xdist keeps the order that is chosen below


# These files take long for their number of tests.
_LONG = ("compilers", "conformance", "campaign", "rigour", "tiles", "sampling", "docs", "examples")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker waits long for another at the end."""
    counts = collections.Counter(item.path for item in items)

    def rank(item):
        is_long = any(word in item.path.name for word in _LONG)
        return not is_long, -counts[item.path], item.path

    items.sort(key=rank)


def pytest_sessionfinish():
    gc.freeze()  # or else pytest and Python each search gigabytes of programs for garbage


@pytest.fixture(autouse=True)
def chosen_forms(request):
    name = request.config.getoption("forms")
    with contextlib.nullcontext() if name is None else compiling_for(name):
        yield


@pytest.fixture
def default_config():
    """JAX as a user finds it."""
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.fixture
def shrink():
    """`shrink(name=size)` changes thresholds until the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda **sizes: stack.enter_context(on_platform(**sizes))


@pytest.fixture
def small_tiles():
    with on_platform(SMALL_TILES(platform())):
        yield


@pytest.fixture(autouse=True)
def small_heap_for_leak_checks(request):
    """`jax.checking_leaks` collects garbage at every trace, which takes minutes on a full heap."""
    if "leak" in request.node.name:
        gc.freeze()
    yield
    gc.unfreeze()
