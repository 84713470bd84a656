"""`dask-ot doctor`."""

import json
import platform
from argparse import Namespace
from importlib import metadata
from typing import Any

import numpy as np
from dask.utils import format_bytes

import dot
from dot.arrays.devices import gpu_memory
from dot.cli.clients import client_for
from dot.execution.workers.connect import connect
from dot.problems.options import Options, Resources

_PACKAGES = ("dask", "numpy", "numba", "zarr")
_AGREEMENT = 1e-7


def _describe() -> dict[str, Any]:
    from llvmlite import binding

    memory, gpu = gpu_memory()
    versions = {
        "dask-ot": dot.__version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES},
    }
    return {
        "cpu": binding.get_host_cpu_name(),
        "gpu": gpu if memory else f"none: {gpu}",
        "gpu_memory": memory,
        "versions": versions,
    }


def _costs(client: Any, device: str) -> list[float]:
    """One small solve for each geometry. The first has a known answer: a shift by (3, 0) costs 9."""
    points = np.random.default_rng(0).random((50, 2))
    image = np.pad(np.ones((3, 3)), ((0, 3), (0, 0)))
    costs = ((points[:, None] - points) ** 2).sum(axis=2)
    options = {"reg": 0.05, "tol": 1e-9, "client": client, "device": device}
    return [
        dot.transport(image, image[::-1], **options).cost,
        dot.transport(dot.Cloud(points), dot.Cloud(points + 1), **options).cost,
        dot.barycenter(points.T, dot.Matrix(costs), **options).cost,
    ]


def command(given: Namespace) -> int:
    cluster = {name: getattr(given, name) for name in ("workers", "scheduler") if getattr(given, name) is not None}
    with (
        client_for(cluster, gpu="workers" in cluster and bool(gpu_memory()[0])) as client,
        connect(Options(resources=Resources(client, worker_timeout=10 if cluster else None))) as executor,
    ):
        found = executor.on_each(_describe)
        workers = [
            {"address": each.address, "threads": each.threads, "memory": int(each.memory)} | found[each.address]
            for each in executor.workers()
            if each.address in found
        ]
        on_cpu = _costs(client, "cpu")
        checks = {
            "cpu": "ok" if abs(on_cpu[0] - 9) < 1e-4 else f"FAILED: got {on_cpu[0]} for 9",
            "gpu": "not run: a worker has no GPU",
        }
        if all(worker["gpu_memory"] for worker in workers):
            try:
                on_gpu = _costs(client, "gpu")
                checks["gpu"] = (
                    "ok" if np.allclose(on_gpu, on_cpu, rtol=_AGREEMENT) else f"FAILED: got {on_gpu} for {on_cpu}"
                )
            except Exception as error:  # whatever CUDA raises is the finding
                checks["gpu"] = f"FAILED: {type(error).__name__}: {error}"
    if given.json:
        print(json.dumps({"workers": workers, "checks": checks}))
    else:
        for worker in workers:
            print(
                f"{worker['address']}: {worker['threads']} thread(s) on {worker['cpu']}, "
                f"{format_bytes(max(worker['memory'], 0))} for jobs"
            )
            print(
                f"  GPU: {worker['gpu']}\n  "
                + ", ".join(f"{name} {version}" for name, version in worker["versions"].items())
            )
        print("\n".join(f"{device.upper()} solve: {outcome}" for device, outcome in checks.items()))
    return int(any(outcome.startswith("FAILED") for outcome in checks.values()))
