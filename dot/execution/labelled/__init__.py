"""Jobs along named dimensions."""
