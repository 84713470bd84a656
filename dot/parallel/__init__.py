"""All that the mathematics knows about running in parallel, and about being stopped."""
