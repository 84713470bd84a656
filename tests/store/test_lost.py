"""A result is on the disk before its commit, and a chunk that is lost is never read as a value."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import dot
from dot.store.root import Store, claim

IMAGES = dot.read("sample:rings", count=5, resize=8).load()
JOBS = {
    "barycenter": lambda store: dot.barycenter(IMAGES, store=store),
    "transport": lambda store: dot.transport(*IMAGES[:2], store=store),
    "pairwise": lambda store: dot.pairwise(IMAGES, chunks=1, store=store),
    "nearest": lambda store: dot.nearest(IMAGES, k=2, store=store),
    "groups": lambda store: dot.barycenter(IMAGES, groups=[0, 0, 1, 1, 1], store=store),
}


def chunks_in(store):
    names = json.loads((store / "zarr.json").read_text())["attributes"]["variables"]
    return [path for name in names for path in (store / name).rglob("*") if path.is_file() and path.name != "zarr.json"]


@pytest.mark.parametrize("kind", JOBS)
def test_a_result_is_flushed_before_its_commit(kind, tmp_path, monkeypatch):
    synced = set()

    def fsync(descriptor):
        root = tmp_path / "zarr.json"
        if not (root.exists() and json.loads(root.read_text())["attributes"]["finished"]):
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    JOBS[kind](tmp_path)
    assert {each.stat().st_ino for path in chunks_in(tmp_path) for each in (path, path.parent)} <= synced


@pytest.mark.parametrize("kind", JOBS)
def test_any_lost_chunk_is_an_error(kind, tmp_path):
    JOBS[kind](tmp_path)
    for path in chunks_in(tmp_path):
        data = path.read_bytes()
        path.unlink()
        with pytest.raises(dot.InputError, match=f"{path.relative_to(tmp_path)} is missing"):
            dot.open(tmp_path)
        path.write_bytes(data)
    path.unlink()
    with pytest.raises(dot.InputError, match="is missing"):
        JOBS[kind](tmp_path)


def test_an_older_store_tells_of_a_lost_result(tmp_path):
    count = 0
    for archive in Path(__file__).parent.glob("format_*/*-finished.zip"):
        if archive.name.count("-") > 1:
            continue
        shutil.unpack_archive(archive, store := tmp_path / archive.parent.name / archive.stem)
        for path in chunks_in(store):
            if path.relative_to(store).parts[0] in ("barycenter", "cost", "status", "vectors", "plan_masses", "x"):
                data = path.read_bytes()
                path.unlink()
                with pytest.raises(dot.InputError, match="is missing"):
                    dot.open(store)
                path.write_bytes(data)
                count += 1
    assert count > 10


def test_a_lost_mirror_image_is_solved_again(tmp_path):
    expected = dot.pairwise(IMAGES, chunks=2, store=tmp_path).cost
    zarr.open_group(tmp_path, use_consolidated=False).attrs["finished"] = False
    (tmp_path / "cost/c/1/0").unlink()
    np.testing.assert_allclose(dot.pairwise(IMAGES, chunks=2, store=tmp_path).cost, expected)


def test_no_way_to_write_passes_a_fence_that_is_down(tmp_path):
    with claim(str(tmp_path), {"kind": "test", "settings": {}, "fingerprint": {}}, False) as store:
        store.add({"values": (("row",), np.zeros(3))})
        array = store.fence.around(store.array("values"))
    data = zarr.core.buffer.default_buffer_prototype().buffer.from_bytes(b"late")
    with pytest.raises(FileNotFoundError):
        array[:] = 1
    with pytest.raises(FileNotFoundError):
        array.store.set_sync("values/c/0", data)
    with pytest.raises(ValueError, match="read-only"):
        zarr.core.sync.sync(array.store.delete("values/c/0"))
    assert not Store(tmp_path).read("values").any()
