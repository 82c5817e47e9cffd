"""Atomic writes, locks, versioned files and their migrations."""
