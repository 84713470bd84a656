"""python -m benchmarks.gpu [NAME ...]: each workload runs in a fresh process, on this machine's GPU."""

import os
import sys

from benchmarks.__main__ import main
from dot.arrays.devices import gpu_memory

WORKLOADS = {
    "digit_pairs": "gpu.pairs",
    "cloud_pairs": "gpu.pairs",
    "searches": "gpu.pairs",
    "stored_pairs": "gpu.workers",
    "pair_peers": "gpu.peers",
    "many_digits": "gpu.barycenters",
    "photographs": "gpu.barycenters",
    "solids": "gpu.barycenters",
    "domains": "gpu.barycenters",
    "grid_axis": "gpu.barycenters",
    "barycenter_peers": "gpu.peers",
    "cloud_pass": "gpu.clouds",
    "cloud_solves": "gpu.clouds",
    "million": "gpu.clouds",
    "cloud_peers": "gpu.peers",
    "many_groups": "gpu.barycenters",
    "gpu_losses": "learning",
    "one_worker": "gpu.workers",
    "against_the_host": "gpu.host",
}

if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    memory, name = gpu_memory()
    if not memory:
        sys.exit(f"This needs a GPU, but {name}.")
    main(sys.argv[1:], WORKLOADS, "benchmarks.gpu", f" on {name}")
