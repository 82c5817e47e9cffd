"""Solvers that may propose anything, under a guard that checks each proposal."""
