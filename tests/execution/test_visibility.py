"""Data that a worker cannot see is an error, never a fill value."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dot
from dot.execution.workers.launch import local_client

COSTS = np.random.default_rng(0).random((12, 12)) + 1
MEASURES = np.random.default_rng(1).random((3, 12))
OPENERS = {
    "zarr": lambda path: zarr.open_array(f"{path}/values"),
    "dask": lambda path: da.from_zarr(zarr.open_array(f"{path}/values")) * 1,
    "xarray": lambda path: xr.open_zarr(path, consolidated=False)["values"].fillna(1),
}


def save(path, values):
    group = zarr.create_group(path)
    group.create_array("values", data=values, chunks=(3, 6), fill_value=1.0, dimension_names=("row", "column"))


@pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)
def test_a_relative_path_is_read_by_workers_in_another_folder(opener, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("cost.zarr", COSTS)
    save("measures.zarr", MEASURES)
    matrix = dot.Matrix(opener("cost.zarr"))
    expected = dot.pairwise(MEASURES, dot.Matrix(COSTS)).cost
    assert dot.transport(*MEASURES[:2], matrix, client=client).cost == pytest.approx(expected[0, 1])
    assert dot.pairwise(opener("measures.zarr"), matrix, client=client).cost == pytest.approx(expected)


@pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)
def test_an_array_that_is_not_there_is_refused(opener, client, tmp_path):
    save(tmp_path / "gone.zarr", COSTS)
    gone = opener(tmp_path / "gone.zarr")
    shutil.rmtree(tmp_path / "gone.zarr")
    for call in (
        lambda: dot.transport(*MEASURES[:2], dot.Matrix(gone), client=client),
        lambda: dot.transport(*MEASURES[:2], dot.Matrix(gone), client=client, chunks=6, reg=1),
        lambda: dot.barycenter(gone, client=client),
        lambda: dot.pairwise(gone, client=client),
        lambda: dot.transport(gone, gone),
        lambda: dot.Cloud(gone),
    ):
        with pytest.raises(dot.InputError, match=r"gone\.zarr.* cannot be seen"):
            call()


def test_chunks_that_were_never_written_are_still_the_fill_value(client, tmp_path):
    sparse = zarr.create_array(tmp_path, shape=(2, 4), chunks=(1, 2), dtype=float)
    sparse[0, 0] = sparse[1, 3] = 1
    assert dot.pairwise(sparse, client=client).cost[0, 1] == pytest.approx(9)


@pytest.mark.slow
def test_a_worker_that_comes_later_must_see_the_input_too(tmp_path):
    save(tmp_path / "cost.zarr", COSTS)

    def lose_the_disk(report):
        if report["iteration"] == 2:
            (tmp_path / "cost.zarr").rename(tmp_path / "elsewhere")
            client.restart()

    costs = dot.Matrix(OPENERS["zarr"](tmp_path / "cost.zarr"))
    with local_client(1, 1) as client, pytest.raises(dot.InputError, match="cannot be seen"):
        dot.barycenter(MEASURES, costs, client=client, chunks=1, progress=lose_the_disk)
