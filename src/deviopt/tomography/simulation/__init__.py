"""What the simulated scanners share: phantoms, splits and families of images."""
