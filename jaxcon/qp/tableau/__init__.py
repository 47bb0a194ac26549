"""The active-set method as a fast path for easy problems: on a tableau, and then refined."""
