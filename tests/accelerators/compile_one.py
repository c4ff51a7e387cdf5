"""`compile_one.py PLATFORM NAME` compiles a program, and prints its temporary bytes.

Only `test_compilers.py` may start this, because that is what keeps libtpu off the network.
"""

import os
import socket
import sys

platform, name = sys.argv[1:]
is_offline = os.environ.get("TPU_SKIP_MDS_QUERY") == "1" and len(socket.if_nameindex()) == 1
if platform == "tpu" and not is_offline:
    sys.exit("libtpu needs its metadata query off, and no network. Run test_compilers.py instead.")


def main():
    import jax
    import offline
    from jax.experimental import topologies

    import jaxot

    jax.config.update("jax_enable_x64", name.endswith("float64"))
    is_tpu = platform == "tpu"
    device = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0] if is_tpu else offline.h100()

    import programs  # which asks JAX for its devices, so the compiler is chosen first

    with jaxot.compiling_for(platform):
        function, arguments = programs.program(name)
    print(offline.compiled_for(device, function, *arguments).memory_analysis().temp_size_in_bytes)


main()
