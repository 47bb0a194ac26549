"""Batches of QPs, against DAQP, Moreau, qpax and jaxopt."""
