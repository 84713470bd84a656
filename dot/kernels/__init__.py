"""The hot loops. Nothing here knows about Dask, solvers or stores."""
