"""Many small transport problems at once."""
