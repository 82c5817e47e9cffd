"""Where problems come from: phantoms, simulated scanners and splits."""
