"""Inputs and stores on S3, against moto on loopback."""

import contextlib
import io
import json
import logging
import threading

import fsspec
import numpy as np
import pytest
import zarr
from moto.server import ThreadedMotoServer
from PIL import Image

import dot
from dot.errors import Superseded, shown
from dot.execution.workers.launch import local_client
from dot.io.locations import filesystem
from dot.store import checkpoint, fence, lock

IMAGES, SECRET = dot.read("sample:rings", count=4, resize=10).load(), "not-a-real-secret"
SERVERS = []


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_DEFAULT_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1",
    }
    SERVERS.append(server)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        files = fsspec.filesystem("s3", use_listings_cache=False)
        files.mkdir("bucket")
        yield files
    SERVERS.pop().stop()


def test_inputs(s3):
    with s3.open("bucket/stack.npy", "wb") as file:
        np.save(file, IMAGES)
    zarr.create_array("s3://bucket/stack.zarr", data=IMAGES, chunks=(1, 10, 10))
    for number, image in enumerate(IMAGES):
        Image.fromarray(image.astype("float32")).save(buffer := io.BytesIO(), "TIFF")
        s3.pipe_file(f"bucket/scans/{number}.tif", buffer.getvalue())
    for source in ("stack.npy", "stack.zarr", "scans", "scans/*.tif"):
        np.testing.assert_allclose(dot.read(f"s3://bucket/{source}").load(), IMAGES, atol=1e-7)
    np.testing.assert_array_equal(dot.read("s3://bucket/stack.npy#2").load(), IMAGES[2:3])
    with pytest.raises(dot.InputError, match="not a dask-ot store"):
        dot.barycenter(IMAGES, store="s3://bucket/scans", overwrite=True)


@pytest.mark.slow
def test_workers_write_and_resume_with_no_credentials_stored(s3, caplog, monkeypatch):
    monkeypatch.setattr(fence.Fence, "put", pytest.fail)  # in this process, which is the driver
    monkeypatch.setattr("dot.execution.workers.lineage._STEPS", 4)
    with local_client(1, 1) as client, caplog.at_level(logging.INFO, "dot"):
        for job in (dot.barycenter, dot.pairwise):
            options = {"store": f"s3://bucket/{job.__name__}.zarr", "client": client, "reg": 2, "chunks": 2}
            with pytest.warns(dot.ConvergenceWarning):
                job(IMAGES, max_iter=3, **options)
            assert job(IMAGES, **options).converged
            np.testing.assert_allclose(dot.open(options["store"]).cost, job(IMAGES, reg=2).cost, rtol=1e-3)
    assert not any(SECRET.encode() in data for data in s3.cat(s3.find("bucket")).values()) and SECRET not in caplog.text


@pytest.mark.parametrize("stalls_in", ["pipe_file", "cp_file"])
def test_a_stale_task_cannot_write_wherever_it_stalls(stalls_in, s3, monkeypatch):
    store = f"s3://bucket/stale-{stalls_in}.zarr"
    dot.pairwise(IMAGES, store=store, chunks=4)
    cost = zarr.open_group(store, mode="r+")["cost"]
    before = cost[:]
    files = filesystem(store)[0]
    real = getattr(files, stalls_in)

    def late(*arguments):
        monkeypatch.setattr(files, stalls_in, real)
        with fence.fenced(store):  # the next job
            return real(*arguments)

    with fence.fenced(store) as killed:
        monkeypatch.setattr(files, stalls_in, late)
        monkeypatch.setattr(fence, "filesystem", lambda _: (files, store.removeprefix("s3://")))
        with pytest.raises((dot.JobError, FileNotFoundError)):
            killed.around(cost)[:] = 7
    np.testing.assert_array_equal(cost[:], before)


def test_a_task_that_was_given_up_cannot_undo_its_successor(s3):
    store = "s3://bucket/twice.zarr"
    dot.pairwise(IMAGES, store=store, chunks=4)
    cost = zarr.open_group(store, mode="r+")["cost"]
    with fence.fenced(store) as job, pytest.raises(Superseded), job.sole_writer("block") as lost:
        with job.sole_writer("block") as successor:
            successor.around(cost)[:] = 1
        lost.around(cost)[:] = 2
    assert (cost[:] == 1).all() and not [path for path in s3.find(store) if "writer-" in path]


def test_a_lease_blocks_only_while_its_job_lives(s3, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    with lock.locked("s3://bucket/busy.zarr"):
        holder = json.loads(s3.cat_file("bucket/busy.zarr/checkpoint/lease"))
        for host in (holder["host"], "another host"):
            with monkeypatch.context() as patch, pytest.raises(dot.InputError, match="in use"):
                patch.setattr("socket.gethostname", lambda host=host: host)
                patch.setattr(lock, "BEAT_SECONDS", 0.5)
                dot.barycenter(IMAGES, store="s3://bucket/busy.zarr")
    for dead in ({"since": 0}, {"host": "another host"}):
        s3.pipe_file("bucket/busy.zarr/checkpoint/lease", json.dumps(holder | dead).encode())
        with lock.locked("s3://bucket/busy.zarr") as check:
            check()


@contextlib.contextmanager
def outage():
    """Moto keeps its objects in this process, so a new server on the same port has them."""
    port = SERVERS[0].get_host_and_port()[1]
    SERVERS[0].stop()
    SERVERS[0]._server.server_close()
    try:
        yield
    finally:
        SERVERS[0] = ThreadedMotoServer(ip_address="127.0.0.1", port=port, verbose=False)
        SERVERS[0].start()


@pytest.mark.slow
def test_a_job_outlasts_twelve_seconds_without_s3(s3, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.5)
    beats = []

    def look(report):
        if report["iteration"] == 3:
            stack.enter_context(outage())
            threading.Timer(12, stack.close).start()
        while report["iteration"] == 6 and len(set(beats)) < 2:
            beats.append(s3.cat_file("bucket/away.zarr/checkpoint/lease"))

    with contextlib.ExitStack() as stack:
        options = {"store": "s3://bucket/away.zarr", "checkpoint_every": 1e-6, "tol": 1e-3}
        assert dot.barycenter(IMAGES, progress=look, **options).converged and beats


@pytest.mark.slow
def test_a_longer_outage_is_never_taken_for_damage(s3, monkeypatch):
    monkeypatch.setattr("dot.io.locations._S3_TRIES", 1)
    store = "s3://bucket/gone.zarr"
    with pytest.warns(dot.ConvergenceWarning):
        dot.barycenter(IMAGES, store=store, max_iter=2)
    real = checkpoint.newest

    def newest(*arguments):
        stack.enter_context(outage())
        return real(*arguments)

    with contextlib.ExitStack() as stack, monkeypatch.context() as patch:
        patch.setattr(checkpoint, "newest", newest)
        with pytest.raises(dot.JobError, match=r"Cannot reach the store.*is kept") as caught:
            dot.barycenter(IMAGES, store=store)
    assert "overwrite" not in str(caught.value)
    reports = []
    assert dot.barycenter(IMAGES, store=store, progress=reports.append).converged and reports[0]["iteration"] == 3


def test_messages_drop_credentials():
    assert shown("Cannot open s3://key:se/cret@bucket/a.zarr?token=abc now") == "Cannot open s3://bucket/a.zarr now"


@pytest.mark.parametrize("name", ["run[0-9]", pytest.param("run*", marks=pytest.mark.slow)])
def test_a_url_is_never_a_pattern(name, s3):
    folder = f"bucket/{len(name)}"
    expected = dot.pairwise(IMAGES, store=f"s3://{folder}/run1").cost
    before = s3.find(f"{folder}/run1", detail=True)
    for count in (2, 3):
        found = dot.pairwise(IMAGES[:count], store=f"s3://{folder}/{name}", overwrite=True)
        np.testing.assert_allclose(found.cost, expected[:count, :count])
    assert dot.transport(*IMAGES[:2], store=f"s3://{folder}/{name}", overwrite=True).converged
    assert s3.find(f"{folder}/run1", detail=True) == before and not s3.exists(f"{folder}/{name}/row/zarr.json")


def test_an_empty_folder_and_a_variable_that_comes_later(s3):
    s3.call_s3("put_object", Bucket="bucket", Key="made/", Body=b"")
    assert dot.transport(*IMAGES[:2], store="s3://bucket/made").converged
    group = zarr.open_group("s3://bucket/growing.zarr", mode="w", storage_options={"skip_instance_cache": True})
    for name in ("first", "second"):
        group.create_array(name, data=IMAGES, dimension_names=("measure", "y", "x"))
        assert np.array_equal(dot.read("s3://bucket/growing.zarr", variable=name).load(), IMAGES)
