"""The Zarr format of results and checkpoints. docs/store-format.md describes it."""
