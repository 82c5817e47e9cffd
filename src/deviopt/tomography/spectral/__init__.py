"""Spectral CT: its likelihoods, its problem and its simulated scanner."""
