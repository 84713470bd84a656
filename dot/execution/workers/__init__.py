"""Where chunks live and tasks run: threads in this process, or a Dask cluster."""
