"""PET: its problem, its simulated scanner and its measures."""
