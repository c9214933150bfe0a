"""Multigrid on distributed sparse matrices: the linear cycle and the projection onto bounds."""
