"""Where a job's chunks and its solver live: in this process, in the blocks of Dask arrays, or in one task."""
