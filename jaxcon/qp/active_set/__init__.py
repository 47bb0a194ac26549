"""The dual and primal active-set methods."""
