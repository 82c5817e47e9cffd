"""Readers, writers, phantoms, simulation and splits."""
