"""What a call would ask of a GPU or TPU, by their compilers, on a machine that has neither."""
