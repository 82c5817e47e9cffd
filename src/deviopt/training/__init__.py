"""Unsupervised training of learned solvers with Lightning."""
