"""Subsets of the views, with learned primal and dual steps."""
