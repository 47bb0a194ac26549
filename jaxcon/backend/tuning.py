"""The measured sizes at which one way to compute overtakes another."""

# Up to this size a loop over the rows of the batch beats a LAPACK call for each matrix.
LARGEST_ELIMINATION = 48
# JAX 0.12 copies a matrix on the right of a dot for each product, and may keep the copies.
LARGEST_ON_THE_RIGHT = 2**16

# Beyond this many variables, the libraries' factorisation and products outrun a kernel's own.
LARGEST_FOR_KERNEL = 256
# What a chunk's inner loop touches should fit a core's L2 cache. Beyond a certain count, waiting
# for the chunk's slowest problem costs more than is saved in overhead for each operation.
CHUNK_BYTES, LARGEST_CHUNK = 2**19, 128

WIDEST_TABLE = 16  # of a sparse matrix
# Against one gathered entry: a scattered one, and the code for one more slot of a table.
SCATTER_COST, SLOT_COST = 3, 4000
