"""The transport and barycenter methods, with rounding and bounds. They know nothing of Dask or Zarr."""
