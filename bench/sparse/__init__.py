"""Sparse QPs: the Maros-Meszaros set, and problems of the size met in machine learning."""
