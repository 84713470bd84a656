"""What an iteration asks of the device, counted on the mock; and what is planned for it."""

import os
import warnings

import dask.array as da
import numpy as np
import pytest

import dot
from dot.arrays import devices
from dot.arrays.devices import GPU
from dot.execution.workers.launch import local_client
from dot.io.samples import rings
from tests.chaos import small_cluster
from tests.gpu import mock

pytestmark = pytest.mark.skipif(not os.environ.get("DASK_OT_MOCK_GPU"), reason="only the mock counts")
RANDOM = np.random.default_rng(0)


def counted(job, *arguments, **options):
    """Each count for one iteration of a long stage, on average; and the result."""
    seen = []
    options = {"reg": 1.0, "tol": 1e-300, "anneal": False, "max_iter": 28, "device": "gpu"} | options
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        result = job(*arguments, progress=lambda row: seen.append((row["iteration"], mock.COUNTS.copy())), **options)
    (first, before), (last, after) = seen[3], seen[-1]
    return {name: (after[name] - before[name]) / (last - first) for name in ("launches", "waits", "up", "down")}, result


def most_waits(result, options):
    """The host renews multigrid's operator whenever the error has fallen tenfold, which here is in every other pass."""
    return 1 if "multigrid" in result.solver or "debias" in options else 0.5


@pytest.mark.parametrize(
    "options", [{}, {"method": "ibp"}, {"dtype": "float32"}, {"debias": True}, {"cost": "cityblock"}], ids=str
)
@pytest.mark.parametrize("shape", [(6, 28, 28), (2, 80, 80), (40, 6, 6), (2, 12, 12, 12), (2, 5, 5, 5, 5)], ids=str)
def test_a_barycenter_iteration(shape, options):
    each, result = counted(dot.barycenter, RANDOM.random(shape) + 1, **options)
    is_fused = np.prod(shape[1:]) <= 4096
    assert each["launches"] <= (20 if is_fused else 42) + 14 * ("debias" in options)
    assert each["waits"] <= most_waits(result, options)
    assert each["up"] <= 1500 and each["down"] <= 2500  # a few numbers, and no vector


@pytest.mark.parametrize(
    "space",
    [
        dot.Grid((80, 80)),
        dot.Grid((12, 12, 12), cost="cityblock"),
        dot.Points(RANDOM.random((700, 3))),
        dot.Points(RANDOM.random((100, 64)) / 2),
        dot.Matrix(RANDOM.random((700, 700))),
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [None, "float64"])
def test_a_transport_iteration(space, dtype):
    size = np.prod(space.shape) if isinstance(space, dot.Grid) else len(getattr(space, "x", space.cost))
    each, result = counted(
        dot.transport,
        *RANDOM.random((2, size)) + 1,
        space,
        dtype=dtype,
        reg=0.5 if isinstance(space, dot.Grid) else 0.01,
    )
    assert each["launches"] <= (32 if result.solver == "sinkhorn-multigrid" else 19)
    assert each["waits"] <= most_waits(result, {})
    # Once in a job, a matrix goes up in a second precision, and a grid's masses come down for a search for islands.
    assert (
        each["up"] <= 1000 + 8 * size**2 / 23 * isinstance(space, dot.Matrix) and each["down"] <= 300 + 16 * size / 23
    )


def test_small_clouds_fill_the_device():
    mock.BLOCKS.clear()
    counted(dot.transport, *map(dot.Cloud, RANDOM.random((2, 2000, 2))), max_iter=5)
    assert mock.BLOCKS["sweep"] >= 4 * 108


@pytest.mark.parametrize("wrap", [GPU.put, lambda values: da.from_array(GPU.put(values), asarray=False, name=False)])
@pytest.mark.parametrize("job", [dot.barycenter, dot.pairwise, dot.transport])
def test_cupy_measures_never_come_up_from_the_host(job, wrap):
    images = rings(4 if job is dot.barycenter else 2, (20, 20))
    arguments = images if job is dot.transport else [images]
    options = {"reg": 100, "tol": 1e-2, "method": "ibp" if job is dot.barycenter else "sinkhorn", "device": "gpu"}
    uploaded = []
    for given in (list(map(wrap, arguments)), arguments):
        before = mock.COUNTS["up"]
        job(*given, **options)
        uploaded.append(mock.COUNTS["up"] - before)
    assert uploaded[0] <= uploaded[1] - images.nbytes + 64


def test_auto_takes_the_gpu_only_where_it_can_pay():
    def device(job, *arguments, **options):
        return job(*arguments, device="auto", dry_run=True, **options).device

    photographs = RANDOM.random((4, 512, 512))
    clouds = list(map(dot.Cloud, RANDOM.random((2, 5000, 2))))
    assert device(dot.barycenter, photographs) == device(dot.transport, *clouds, reg=0.1) == "gpu"
    assert device(dot.pairwise, photographs, reg=9) == "gpu"
    assert device(dot.transport, *clouds) == device(dot.barycenter, photographs.reshape(4, -1)) == "cpu"
    assert device(dot.barycenter, photographs[:, :20, :20]) == device(dot.pairwise, photographs[:, :9, :9]) == "cpu"
    assert device(dot.transport, *clouds, reg=0.1, cost=lambda x, y: x @ y.T) == "cpu"


def test_the_plan_counts_free_device_memory_and_host_memory(monkeypatch):
    digits = da.ones((50_000, 28, 28), chunks=(50_000, 28, 28))
    plan = dot.barycenter(digits, device="gpu", dry_run=True)
    assert plan.threads == 1 and plan.measure_chunks <= 3
    monkeypatch.setattr(mock, "MEMORY", 2**31)
    assert dot.barycenter(digits, device="gpu", dry_run=True).memory_available < 0.8 * 2**31
    monkeypatch.setattr("dot.execution.workers.threads.process_memory", lambda: 1e6)
    with pytest.raises(dot.InputError, match="beside its GPU"):
        dot.barycenter(np.ones((2, 512, 512)), device="gpu", dry_run=True)


def test_gpu_workers_serve_a_driver_and_a_small_problem_is_not_spread():
    images = rings(4, (12, 12))
    with local_client(2, 1) as client:
        client.run(mock.install)
        assert len(dot.barycenter(rings(100), device="gpu", client=client, dry_run=True).addresses) == 1
        for job, arguments in ((dot.barycenter, [images]), (dot.transport, images[:2]), (dot.pairwise, [images])):
            options = {"reg": 2} | ({} if job is dot.transport else {"chunks": 2})
            found = job(*arguments, device="gpu", client=client, **options)
            np.testing.assert_allclose(found.cost, job(*arguments, **options).cost, rtol=1e-3)
    with pytest.raises(dot.InputError, match=r"1 GPU\(s\) for 2 workers"), local_client(2, gpu=True):
        pass


@pytest.mark.parametrize("method", ["auto", "aam"])
def test_on_workers_the_chunks_stay_on_the_device_and_launches_do_not_grow(method):
    """The workers are in this process, so the mock counts for them."""
    images = rings(200, (12, 12))
    kinds = set()

    def arrays_in(value):
        """As dask-cuda looks for them."""
        parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else None
        return [value] if parts is None else [array for part in parts for array in arrays_in(part)]

    def look(_):
        seen.append(mock.COUNTS.copy())
        for worker in client.cluster.workers.values() if client else ():
            arrays = arrays_in(list(worker.data.values()))
            kinds.update(
                type(each).__module__.split(".")[0] for each in arrays if getattr(each, "size", 0) >= 100 * 144
            )

    options = {
        "reg": 1.0,
        "tol": 1e-300,
        "anneal": False,
        "max_iter": 8,
        "device": "gpu",
        "chunks": 100,
        "method": method,
    }
    changes = []
    with small_cluster(2) as cluster, warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        for client in (None, cluster):
            seen = []
            dot.barycenter(images, client=client, progress=look, **options)
            changes.append({name: seen[-1][name] - seen[2][name] for name in ("launches", "up", "down")})
    here, there = changes
    assert kinds == {"cupy"}
    assert there["launches"] <= here["launches"] + 5 * 2 * 2  # each pass copies a chunk's potentials and history
    assert max(there["up"], there["down"]) < (5 if method == "auto" else 15) * images.nbytes / 5


@pytest.mark.parametrize("store", [False, True])
def test_a_barycenter_on_one_gpu_is_one_task(store, tmp_path, monkeypatch):
    for name in ("planner._MOST_IN_ONE_TASK", "barycenter._MOST_GATHERED", "chunks.whole.TASK_SECONDS"):
        monkeypatch.setattr(f"dot.execution.{name}", 1e-3)
    images = rings(6, (12, 12))
    with small_cluster(1) as client:
        assert dot.barycenter(images, device="gpu", client=client, dry_run=True).is_one_task
        found = dot.barycenter(images, device="gpu", client=client, store=tmp_path if store else None)
    np.testing.assert_allclose(found.barycenter, dot.barycenter(images, device="gpu").barycenter, atol=1e-12)
    assert dot.barycenter(images, init=found, device="gpu").iterations < found.iterations / 2


def test_measures_that_exceed_the_devices_memory_are_spilled():
    images = rings(400, (12, 12))
    options = {"device": "gpu", "reg": 20, "tol": 1e-2, "dtype": "float64"}
    assert dot.barycenter(images, memory_limit="3MB", dry_run=True, **options).chunks_streamed
    found, expected = (dot.barycenter(images, memory_limit=limit, **options) for limit in ("3MB", None))
    np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-9)


def test_the_probe_names_what_fails(monkeypatch):
    def missing(*_):
        raise OSError("libnvrtc.so.13: cannot open shared object file")

    monkeypatch.setattr("cupy.RawKernel", missing)
    assert "cannot compile and run a kernel (OSError: libnvrtc.so.13" in devices._fault.__wrapped__()
