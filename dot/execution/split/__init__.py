"""Jobs on a grid that is split. The usual solvers run in the driver, and their vectors are Dask arrays."""
