"""`compile_one.py PLATFORM NAME QUESTION` compiles a program, and prints an answer as JSON.

Only `test_compilers.py` may start this, because that is what keeps libtpu off the network.
"""

import json
import os
import re
import socket
import sys

if sys.argv[1] == "tpu" and (
    os.environ.get("TPU_SKIP_MDS_QUERY") != "1" or len(socket.if_nameindex()) > 1
):
    sys.exit("libtpu needs its metadata query off, and no network. Run test_compilers.py instead.")

import counting
import jax
import offline
from jax.experimental import topologies

import jaxot


def temporary_bytes(*program):
    return offline.compiled_for(*program).memory_analysis().temp_size_in_bytes


def iteration(*program):
    return counting.Program(*program).turn("iterations")


def triton_kernels_with_costs(*program):
    """XLA is told to use Triton wherever it can. A cost is a sum of squares over a whole block."""
    options = {"xla_gpu_experimental_enable_fusion_block_level_rewriter": True}
    text = offline.compiled_for(*program, **options).as_text()
    in_triton = set(re.findall(r"calls=(%[\w.-]+).*__triton", text))
    blocks = (block for block in text.split("\n\n") if block.split(" ")[0] in in_triton)
    assert in_triton
    return sum(bool(re.search(r"\d{4},\d{4}\]\S* multiply\((%\S+), \1\)", x)) for x in blocks)


def main(platform, name, question):
    jax.config.update("jax_enable_x64", name.endswith("float64"))
    is_tpu = platform == "tpu"
    device = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0] if is_tpu else offline.h100()

    import programs  # which asks JAX for its devices, so the compiler is chosen first

    with jaxot.compiling_for(platform):
        function, arguments = programs.program(name)
    answer = {f.__name__: f for f in (temporary_bytes, iteration, triton_kernels_with_costs)}
    print(json.dumps(answer[question](device, function, *arguments)))


main(*sys.argv[1:])
