"""Transport as a flow problem: what the exact solvers and the repair of plans are built on."""
