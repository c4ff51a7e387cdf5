"""The real compilers for an H100 and a TPU v5e, which run without a device.

Install each in a folder of its own, where JAX will not find it at import, and name the folders in
`CUDA_FOLDER` and `LIBTPU_FOLDER`. `.ci/run` shows how. With `--all-programs` this compiles all of
`programs.py`, and otherwise a slice that has every solver.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import programs
import pytest

from jaxot._platforms.records import GPU, TPU

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
FOLDERS = {"gpu": "CUDA_FOLDER", "tpu": "LIBTPU_FOLDER"}

pytestmark = pytest.mark.slow

SLICE = [
    "sinkhorn-fewest_tiled-alone-float32",
    "unbalanced-most_stored-alone-float32",
    "partial-matrix-alone-float32",
    "symmetric-sparse-alone-float32",
    "symmetric-large_function-vmap-float32",
    "divergence-small_64d-vmap-float32",
    "steps-small-alone-float32",
    "plan-small-alone-float32",
    "approx_ot-function-alone-float64",
    "assignment-small-alone-float64",
    "barycenter-grid-alone-float32",
    "gromov_wasserstein-small-alone-float64",
    "sliced-small-vmap-float32",
    "ordering-small-alone-float32",
    "free_barycenter-small-alone-float32",
]

# Unless it is told what machine this is, libtpu asks a cloud's metadata server.
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
}
# After a crash it looks for a socket to report to. So it gets no network, and no /var or /run.
HIDE_SOCKETS = 'for d in /var /run; do mount -t tmpfs none "$d" || exit; done; exec "$@"'
ISOLATED = ["unshare", "--map-root-user", "--net", "--mount", "sh", "-c", HIDE_SOCKETS, "sh"]


def pytest_generate_tests(metafunc):
    if "name" in metafunc.fixturenames:
        metafunc.parametrize(
            "name", programs.names() if metafunc.config.option.all_programs else SLICE
        )


def test_the_slice_has_every_solver():
    assert set(SLICE) <= set(programs.names())
    assert {name.split("-")[0] for name in SLICE} >= set(programs.SOLVERS)


def compiled(platform, name, question):
    """In a process of its own, since a compiler's failures are crashes."""
    folder = os.environ.get(FOLDERS[platform])
    if not folder:
        pytest.skip(f"{FOLDERS[platform]} is not set")
    paths = ROOT, ROOT / "tests", ROOT / "tests/promises", ROOT / "examples/benchmarks", folder
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": os.pathsep.join(map(str, paths))}
    command = [sys.executable, HERE / "compile_one.py", platform, name, question]
    if platform == "tpu":
        command, environment = [*ISOLATED, *command], environment | OFFLINE
    else:
        environment["LD_PRELOAD"] = os.environ.get("LD_PRELOAD", "")  # a faster allocator, in CI
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


@pytest.mark.parametrize("platform", FOLDERS)
def test_it_compiles_in_bounded_memory(platform, name):
    # A few arrays, each of a block or of a stored kernel, for each element of a batch.
    record, (_, _, batch, dtype) = {"gpu": GPU, "tpu": TPU}[platform], name.split("-")
    numbers = 8 * max(record.most_stored_pairs, record.largest_block)
    numbers *= programs.BATCH if batch == "vmap" else 1
    assert compiled(platform, name, "temporary_bytes") <= numbers * np.dtype(dtype).itemsize


@pytest.mark.parametrize(
    ("cost", "most_launches"), [("small", 20), ("fewest_pooled", 300), ("large_64d", 2000)]
)
def test_an_iteration_has_few_launches_and_one_wait_at_most(cost, most_launches):
    launches, waits = compiled("gpu", f"sinkhorn-{cost}-alone-float32", "iteration")
    assert most_launches / 10 < launches <= most_launches and 0 < waits <= 1


def test_no_triton_kernel_computes_whole_rows_of_costs():
    """With a device, XLA would compile each of them to time it, which takes minutes."""
    assert compiled("gpu", "sinkhorn-most_light-alone-float32", "triton_kernels_with_costs") == 0


def test_a_sampled_step_stores_no_block_of_differences():
    found = compiled("gpu", "sinkhorn-fewest_pooled-alone-float32", "temporary_bytes")
    assert found < 4 * GPU.largest_block / 2
