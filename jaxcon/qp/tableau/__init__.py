"""The active-set method as a shortcut for easy problems: on a tableau, and then refined."""
