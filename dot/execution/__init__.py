"""Running a solver: the driver loop, the memory plan, checkpoints and recovery."""
