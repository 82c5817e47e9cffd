"""Measured scans: their formats, angles and options."""
