"""python -m benchmarks [NAME ...]: each workload runs in a fresh process, with all its contenders."""

import importlib
import os
import subprocess
import sys

WORKLOADS = {
    "busy_cores": "cores",
    "all_threads": "cores",
    "all_workers": "cores",
    "lone_worker": "cores",
    "smooth": "barycenters",
    "sharp": "barycenters",
    "large": "barycenters",
    "resolution": "resolution",
    "copies": "resolution",
    "against_bins": "resolution",
    "distances": "distances",
    "two_samples": "distances",
    "sizes": "distances",
    "product_pass": "distances",
    "tight_barycenters": "everyday",
    "medians": "everyday",
    "line_matrix": "everyday",
    "cells": "everyday",
    "tight_memory": "everyday",
    "globe": "domains",
    "fine_globe": "domains",
    "fine_globe_barycenter": "domains",
    "graph": "domains",
    "cortex": "domains",
    "fine_mesh": "domains",
    "fine_mesh_barycenter": "domains",
    "obstacle": "domains",
    "ensembles": "ensembles",
    "long_ensembles": "ensembles",
    "groups": "questions",
    "many_groups": "questions",
    "kmeans": "questions",
    "embedding": "questions",
    "unbalanced": "beyond",
    "free_support": "beyond",
    "nearest": "beyond",
    "mnist_pairs": "pairs",
    "reg_against_exact": "pairs",
    "photo_pairs": "pairs",
    "line_pairs": "pairs",
    "fixed_reg_pairs": "pairs",
    "cloud_pass": "clouds",
    "cloud_solve": "cloud_solves",
    "losses": "learning",
    "sliced": "learning",
    "shapes": "shapes",
    "large_shapes": "shapes",
    "kernels": "limits",
    "methods": "methods",
    "commands": "commands",
    "tables": "commands",
    "volumes": "scale",
    "many_measures": "scale",
    "many_digits": "engine",
    "beyond_memory": "engine",
    "cost_in_blocks": "engine",
    "split_volumes": "engine",
    "threads_within": "engine",
    "small_workers": "scale",
    "many_workers": "scale",
    "many_pairs": "scale",
}


def main(names, workloads=WORKLOADS, package="benchmarks", where=""):
    if unknown := set(names) - set(workloads):
        sys.exit(f"Unknown workload {min(unknown)}. Choose from: {', '.join(workloads)}")
    if len(names) != 1:
        failed = [
            name
            for name in names or workloads
            if subprocess.run([sys.executable, "-m", package, name], check=False).returncode
        ]
        sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
    for backend in ("PYTORCH", "JAX", "CUPY", "TENSORFLOW"):  # POT would otherwise test each array against all
        os.environ[f"POT_BACKEND_DISABLE_{backend}"] = "1"
    print(f"\n## {names[0]}{where}", flush=True)
    getattr(importlib.import_module(f"benchmarks.{workloads[names[0]]}"), names[0])()


if __name__ == "__main__":
    main(sys.argv[1:])
