"""Running a solver: the driver loop, the memory plan, threads and clusters, and recovery."""
