"""Images and volumes, read and written."""
