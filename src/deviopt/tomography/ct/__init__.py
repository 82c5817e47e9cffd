"""X-ray CT: its problems, its simulated scanners and its families."""
