"""Solvers with nothing to learn."""
