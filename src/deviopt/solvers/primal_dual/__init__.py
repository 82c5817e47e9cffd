"""Methods that give the terms dual variables."""
