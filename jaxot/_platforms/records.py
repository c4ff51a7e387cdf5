"""One record for each platform, with every size and every choice of form, and the reason for each.

Code reads `choice.platform()` when it is traced. No answer depends on a size or a form beyond
rounding. So a test can run a TPU's forms on a CPU, or shrink the sizes with `on_platform` and take
the path of a large problem on 20 points.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxot._platforms import accuracy


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Platform:
    """The defaults are for a CPU."""

    # Arithmetic.
    extra_error: Callable[[str, np.dtype], float] = accuracy.on_cpu
    least_epsilon: float = 2.0**-52  # that of float64

    # Forms of one computation.
    shares_host_memory: bool = True  # if so, NumPy converts an array, and nothing is compiled
    # If not, XLA writes a sum's terms to memory, and repeats a padding or a transpose in each
    # kernel that reads it. Sparse products then loop over their layers, and do such steps apart.
    fuses_reductions: bool = False
    has_fast_exp2: bool = False  # if not, `saturating_exp2` has its own, which is a fifth faster
    tries_triton: bool = False  # if so, XLA compiles a second kernel for each reduction, to time it
    sorts_bare_keys_faster: bool = True  # four times as fast as keys that carry their places
    most_top_k_by_argmax: int = 0  # XLA's own `top_k` is fast
    turns_between_tests: int = 1  # of a loop whose turns are light. A test costs nothing.
    most_light_turn_numbers: int = 0  # an iteration that reads no more than these is light

    # Blocks of a full cost.
    block_numbers: int = 2**18  # worked on at once: what a core's cache holds
    largest_block: int = 2**24  # numbers. No block has more, unless one row does.
    least_batched_block: int = 2**18  # numbers. To spare a batch memory, a block shrinks to this.
    fewest_block_rows: int = 16  # a thinner block reads all the columns for too little work
    batch_pairs: int = 2**18  # of a `vmap` batch, on one device at once. The rest run afterwards.
    most_batched_brackets: int = 1  # `approx_ot` problems of a batch, on one device at once
    most_stored_pairs: int = 2**24  # 64 MB in float32. A larger kernel is computed in each pass.
    most_sampled_points: int = 256  # of each side, whose costs stand for the rest
    fewest_block_draws: int = 2**10  # that `Plan.sample` has room for in a block of rows

    # Large distances. On fewer pairs, a solve saves less than the larger program takes to compile.
    fewest_pooled_pairs: int = 50_000_000  # for a start from the problem between centroids
    fewest_pooled_points: int = 2048  # on either side. Fewer would be one chunk, visited whole.
    fewest_tiled_pairs: int = 50_000_000  # for products that also skip the tiles without mass
    cell_points: int = 64  # fewer would not fill the processor's vectors
    most_cells: int = 2**12  # on a side, which bounds the table of tiles
    chunk_pairs: int = 2**17  # a strip wastes half a chunk, and a chunk starts a few kernels
    centroid_points: int = 8  # at least, or the coarse problem would be no cheaper
    most_centroids: int = 2**11  # on a side. Their stored kernel then takes 16 MB.

    # The lattice, for squared distances that are large enough for tiles.
    # In 1, 2 and 3 dimensions: taking one point through one block is as slow as this many pairs.
    pairs_per_block_visit: tuple[float, float, float] = (25, 40, 200)
    most_lattice_blocks: int = 2**12
    lattice_chunk_points: int = 1024  # that go through a block at once: what a core's cache holds
    far_points: int = 16  # of each side, that stay off the lattice

    # Full grids.
    most_stored_grid_points: int = 400  # on a larger grid, products by axis are faster
    longest_separable_side: int = 4096  # an axis has a table of all its pairs
    most_unpooled_grid_points: int = 2**12  # a larger grid is first solved at half the side,
    most_coarse_grid_points: int = 2**14  # and on no more points than this

    # Distances between clouds.
    most_differenced_dimensions: int = 6  # in more, a matrix product beats taking differences
    most_certified_differences: int = 2**27  # up to here, a certificate takes them anyway
    most_tree_dimensions: int = 8  # in more, a k-d tree loses to a matrix product
    search_numbers: int = 2**23  # held at once in a search for neighbours: tens of megabytes
    cell_list_rows: int = 4096  # in a block, which takes as many steps as its fullest row

    # Sparse layouts.
    most_equal_layout_entries: int = 2**18  # up to here, rows and columns share compiled kernels
    most_undivided_chunks: int = 2**14  # a CPU shares more among threads, so their count is rounded

    # The assignment. With fewer rows, the paths are too short to be worth compiling Sinkhorn.
    fewest_warmed_rows: int = 65
    # That solve's reg, as a share of a typical cost over n, and its tol. Smaller ones leave fewer
    # rows free and shorten their paths, but an iteration takes as long as 100 steps of a path.
    warming_reg: float = 0.25
    warming_tol: float = 0.02

    # Outside `jit`, compiling takes far longer than a small solve. So the smallest problems are
    # compiled without optimisation, which makes each call a few milliseconds slower.
    most_unoptimised_pairs: int = 2**14  # in a solve, which makes dozens of passes over them
    most_unoptimised_read_pairs: int = 2**20  # in reading a plan or a cost, which makes one or two

    # Concrete problems are padded to these sizes, and so share programs. The steps get finer as the
    # solve gets longer.
    padded_sizes: tuple[int, ...] = (
        *(64, 128, 256, 384, 512, 768),
        *(1024, 1280, 1536, 1792, 2048, 2560, 3072, 3584, 4096),
    )
    spare_padded_pairs: int = 2**18  # padding may double a full cost's pairs, and add this many
    most_padded_sparse_points: int = 1024  # on a side, each with room for `most_padded_width`
    most_padded_width: int = 64  # entries in a row or a column of a sparse cost
    fewest_padded_chunks: int = 2**11  # of a pattern that a search has listed

    # The true distance from coarse to fine.
    fewest_level_points: int = 1024  # smaller levels are padded to this, and so share a program
    fewest_listed_entries: int = 1024  # and so are shorter plans, whose readers then compile once
    listed_pairs_per_point: int = 32  # the memory budget of a level,
    spare_listed_pairs: int = 2**18  # beyond these

    # Blocks on the host.
    host_block_pairs: int = 2**22  # of a plan or a pattern, held at once
    host_cached_numbers: int = 2**16  # NumPy is fastest on blocks that stay in a core's cache
    path_table_numbers: int = 2**19  # in a table of shortest paths, of sources by nodes


CPU = Platform()

# A launch takes microseconds, and the host waits at every test of a loop. So work comes in a few
# large pieces. The reasons rest on an H100's times for a launch, a wait and a pass, and on counts.
GPU = Platform(
    extra_error=accuracy.on_gpu,
    shares_host_memory=False,
    fuses_reductions=True,
    has_fast_exp2=True,
    tries_triton=True,
    sorts_bare_keys_faster=False,
    turns_between_tests=4,  # each is compiled apart, and up to three are wasted at the end
    most_light_turn_numbers=2**22,  # reading them takes about as long as a wait
    block_numbers=2**28,  # 1 GB in float32, if XLA stores a block at all
    largest_block=2**28,
    least_batched_block=2**24,
    batch_pairs=2**26,  # reading them takes ten times as long as a wait
    most_batched_brackets=2**24,  # no limit: a batch takes no longer than its slowest problem
    most_stored_pairs=2**28,  # 16,384 points a side. On 32,768, sampled steps are the faster.
    fewest_pooled_pairs=2**28 + 1,  # on any kernel that is not stored
    fewest_tiled_pairs=2**35,  # each strip makes the host wait, so it must be a large piece of work
    cell_points=2048,
    chunk_pairs=2**25,
    lattice_chunk_points=2**18,
    warming_reg=0.003,  # an iteration takes only as long as two steps of a path
    warming_tol=0.001,
    most_unoptimised_pairs=0,  # the options that shorten compiling are the CPU's
    most_unoptimised_read_pairs=0,
)

# Nothing has been timed on a TPU. Its loops run on the device, so a test costs little. Its memory
# is as small as 16 GB, and XLA stores a block of differences whole.
TPU = dataclasses.replace(
    GPU,
    extra_error=accuracy.on_tpu,
    least_epsilon=2.0**-44,  # its float64 is a pair of float32, whose products lose a few bits
    tries_triton=False,
    most_top_k_by_argmax=128,  # its `top_k` sorts the whole axis, and a sort compiles for seconds
    turns_between_tests=1,
    most_light_turn_numbers=0,
    block_numbers=2**24,  # enough to keep it busy
    largest_block=2**24,
    batch_pairs=2**24,
    most_stored_pairs=2**26,  # 8,192 points a side, and 256 MB
    fewest_pooled_pairs=2**26 + 1,
    fewest_tiled_pairs=2**26 + 1,
    cell_points=512,  # four of its vectors
    chunk_pairs=2**23,
    lattice_chunk_points=2**15,
)
