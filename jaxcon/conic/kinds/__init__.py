"""The geometry of each kind of cone."""
