"""The measured sizes at which one way to compute overtakes another."""

from typing import Any

# Up to this size a loop over the rows of the batch beats a LAPACK call for each matrix.
LARGEST_ELIMINATION = 48

# What a chunk's inner loop touches should fit a core's L2 cache. Beyond a certain count, waiting
# for the chunk's slowest problem costs more than is saved in overhead for each operation.
CHUNK_BYTES, LARGEST_CHUNK = 2**19, 128

WIDEST_TABLE = 16  # of a sparse matrix
# Against one gathered entry: a scattered one, and the code for one more slot of a table.
SCATTER_COST, SLOT_COST = 3, 4000

LARGEST_RANKED_BLOCK = 16  # entries, among which the largest are found by comparing all pairs

FEWEST_FOR_WORKING_SETS = 400  # variables
MOST_CURVATURES = 2**26  # of a loss that has a matrix of them for each sample

# From this many entries, float32 data take their steps in float32 on a CPU too, and a matrix is not
# copied to float64. Its products then convert a block of the second size at a time.
LEAST_UNWIDENED, BLOCK_IN_FLOAT64 = 2**18, 2**15

# Accelerators. These come from the compilers' counts (`python -m bench counts`), not from timings.

# The problems that a fast path leaves go in chunks. On a GPU a chunk's inner loop should move
# enough to be worth its launches. On a TPU launches are cheap, and compile time grows with the
# chunk.
GPU_CHUNK_BYTES, MOST_GPU_CHUNKS, TPU_CHUNK = 2**23, 4, 128
# Up to this size of batch x n x (m + 2n), products with a shared matrix are left to fuse with
# their neighbours. Beyond it a library's product wins, as it reads each entry far less often.
MOST_SUMMED = 2**24
# The same for products of two matrices, by their longest side.
WIDEST_SUMMED = {"gpu": 16, "tpu": 64}
MOST_OUTER_PRODUCTS = 16  # that are subtracted entry by entry, and not as one matrix product
WIDEST_MASKED = 64  # a TPU gathers only rows that fill more than half of its 128 lanes
TPU_TILE = 256  # rows; a whole product of 768 x 768 can take ten times as long to compile
LONGEST_UNROLLED = 12  # pivots; each adds about a second to the time to compile
# With a shared tableau: the pivots between two tests, and the lengths of the eta files.
SHARED_BLOCK, SHARED_FILES = 4, {"gpu": (8, 24, 44), "tpu": (24,)}
# Comparing all pairs of entries is one launch, and up to here no more arithmetic than a GPU's sort.
# A few longer vectors leave most of a GPU idle anyway.
LONGEST_COMPARED, MOST_COMPARISONS = 1024, 2**27
MOST_BLOCKS = 128  # in one level of a search through sorted entries, which costs that many passes
# Steps of ADMM on a GPU: between two waits for the host, and at least between two tests.
UNTESTED_STEPS, SHORTEST_GPU_BLOCK = 25, 125
MOST_GATHERED_GROUPS = 16  # of one row of a sparse matrix; with more, their sums are scattered
# Trials of projected gradient and Frank-Wolfe on a GPU between two waits. Before each test, all but
# one of them may be idle, and still cost a gradient.
UNTESTED_TRIALS = 4
FEW_ENTRIES = 12  # a GPU treats an array with no more as so many scalars


def block_size(m: int, n: int, is_gram: bool) -> int:
    """Of a working set in plain JAX, for an m x n matrix.

    It has room for any answer with at most m nonzeros, unless its Gram matrix would then cost many
    passes over the data.
    """
    return min(n // 4, 512 if is_gram else min(m + 128, 512 * max(round((2 * n) ** 0.5 / 128), 1)))


# On a CPU, JAX 0.12 allocates |v| anew for each max(|v|), and glibc may fail to reuse that memory.
# A loop then grows at every turn. From this many entries on, max(v) and min(v) are as fast.
LEAST_UNCOPIED = 2**18

# The sparse factorisation. Each shape of front compiles for about a second.
FRONT_WIDTHS, MOST_FRONT_SHAPES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64), 5
NARROW_FRONT = 8  # up to this width, a sum of outer products beats a batch of matrix products
FRONT_CHUNK = 2**14  # entries of fronts that are worked on at once
MOST_FRONT_ENTRIES = 8e7  # of all fronts together, which are held at once
MOST_FILL = 400  # of those, for each entry of the matrix


def front_cost(width: Any, height: Any) -> Any:
    """About a CPU's nanoseconds for one front in an interior-point step, with its eight solves."""
    side = width + height
    return 4 * side**2 + width**3 + width * height**2 / 10 + 16 * side * (width / 2 + 2)
