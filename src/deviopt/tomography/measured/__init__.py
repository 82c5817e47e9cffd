"""From a measured scan to an image file."""
