"""Dense, sparse and matrix-free linear algebra, for one problem."""
