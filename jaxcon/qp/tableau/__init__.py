"""The active-set method as an accelerator runs it first: on a tableau, and then refined."""
