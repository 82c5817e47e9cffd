"""Solvers with networks, which converge whatever those networks do."""
