"""The Gromov-Wasserstein problem between shapes, and its fused form."""
