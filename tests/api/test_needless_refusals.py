"""Ordinary input is taken, and a refusal says what to do."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import euclidean

import dot
from dot.kernels import compiling

IMAGES = np.random.default_rng(0).random((3, 4, 5))


def test_a_total_that_single_precision_rounded_down_can_all_be_moved():
    a = np.full(400, 1 / 400, "f4")
    assert dot.transport(a, a, mass=1.0).cost == 0


def test_atol_0_alone_means_the_default_rtol():
    assert (
        dot.transport(*IMAGES[:2], atol=0, method="sinkhorn").cost == dot.transport(*IMAGES[:2], method="sinkhorn").cost
    )


@pytest.mark.parametrize("platform", ["slurm", "kubernetes"])
@pytest.mark.parametrize(
    ("key", "message"), [('regularizer = "L2"', "Unknown regularizer"), ("mass = -1", "mass to be")]
)
def test_submit_refuses_what_run_would(key, message, platform, cli, tmp_path):
    (tmp_path / "job.toml").write_text(
        f'job = "transport"\n[input]\na = "sample:rings"\nb = "sample:rings"\n[solver]\n{key}\n'
        f'[output]\nstore = "out.zarr"\n[cluster.{platform}]\n'
    )
    code, _, error = cli("submit", "job.toml", "--dry-run")
    assert code == 2 and message in error
    if platform == "slurm":
        assert (
            "at most"
            in cli("submit", "job.toml", "--dry-run", "--set", "solver.mass=1e9", "--set", "solver.regularizer=l2")[2]
        )


def test_running_out_of_memory_gives_a_remedy(cli, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr("dot.execution.loop.run", exhaust)
    code, _, error = cli("barycenter", "sample:rings")
    assert code == 1 and "out of memory" in error and "--memory-limit" in error


def test_a_reader_that_stops_early_costs_neither_a_traceback_nor_the_result(tmp_path):
    command = [
        sys.executable,
        "-m",
        "dot",
        "transport",
        "sample:rings",
        "sample:rings",
        "--resize",
        "8",
        "-o",
        tmp_path,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert process.returncode == 141 and dot.open(tmp_path).converged


@pytest.mark.parametrize("cost", [euclidean, lambda u, v: np.linalg.norm(u - v), lambda u, v: np.abs(u - v).sum()])
@pytest.mark.parametrize("size", [3, 4])
def test_a_cost_for_single_points_is_shown_the_form_for_blocks(cost, size):
    with pytest.raises(dot.InputError, match=r"blocks x of shape \(p, d\).*cdist"):
        dot.transport(dot.Cloud(np.ones((3, 2))), dot.Cloud(np.zeros((size, 2))), cost=cost)


@pytest.mark.slow
def test_compiling_is_announced_and_does_not_use_up_max_time(tmp_path):
    script = "import dot; print(dot.transport([[1, 0], [0, 0]], [[0, 0], [0, 1]], reg=0.01, max_time=3).status)"
    environment = {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True, check=True
    )
    assert done.stdout == "converged\n" and done.stderr == compiling.NOTICE + "\n"


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        ("0,1,2\n1,0,1\n2,1,0", 2),
        ("0,1,7\n1,0,inf\n7,Inf,0", 7),
        ("0,1,2\n0,1,5\n1,0,1\n5,1,0", 5),
        ("0,inf,3\ninf,0,1\n3,1,0", 3),
    ],
)
def test_cost_matrices_in_files(text, cost, cli, tmp_path):
    (tmp_path / "costs.csv").write_text(text)
    np.save(tmp_path / "ends.npy", np.eye(3)[[0, 2]])
    assert cli("pairwise", "ends.npy", "--matrix", "costs.csv", "-o", "out.zarr")[0] == 0
    assert dot.open("out.zarr").cost[0, 1] == pytest.approx(cost)


def test_hdf5_data_sets(client, tmp_path):
    expected = dot.pairwise(IMAGES).cost
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["images"], file["first"], file["costs"] = IMAGES, IMAGES[0], 1 - np.eye(2)
    with h5py.File(tmp_path / "a.h5") as file:
        for where in (None, client):
            assert dot.pairwise(file["images"], client=where).cost == pytest.approx(expected)
            assert dot.transport([1, 0], [0, 1], dot.Matrix(file["costs"]), client=where).cost == pytest.approx(1)
        assert dot.transport(file["first"], IMAGES[1]).cost == pytest.approx(expected[0, 1])


def test_masked_bins_have_no_mass_and_masked_moves_are_forbidden():
    masked = np.ma.masked_invalid(np.where(IMAGES > 0.8, np.nan, IMAGES))
    expected = dot.pairwise(masked.filled(0)).cost
    assert dot.pairwise(masked).cost == pytest.approx(expected) == dot.pairwise(list(masked)).cost
    assert dot.transport(*masked[:2]).cost == pytest.approx(expected[0, 1])
    assert dot.transport([1, 1], [1, 1], dot.Matrix(np.ma.masked_equal([[0, 3], [3, 1]], 0))).cost == pytest.approx(3)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_folder_of_daily_fields_with_their_cell_bounds(engine, tmp_path):
    for day, image in enumerate(IMAGES):
        coordinates = {
            "time": pd.date_range(f"2020-01-0{day + 1}", periods=1),
            "lat": np.arange(4) * 2.0,
            "lon": np.arange(5.0),
        }
        variables = {"rain": (tuple(coordinates), image[None]), "lat_bnds": (("lat", "bnds"), np.zeros((4, 2)))}
        xr.Dataset(variables, coordinates).to_netcdf(tmp_path / f"day{day}.nc", engine=engine)
    expected = dot.pairwise(IMAGES, dot.Globe(np.arange(4) * 2, np.arange(5)), density=True).cost
    assert dot.read(tmp_path).load().shape == IMAGES.shape
    assert dot.pairwise(tmp_path).cost == pytest.approx(expected) == dot.pairwise(dot.read(tmp_path, form="stack")).cost
    assert dot.transport(tmp_path / "day0.nc", tmp_path / "day1.nc").cost == pytest.approx(expected[0, 1])
    days = [xr.open_dataset(tmp_path / f"day{day}.nc", engine=engine).rain.load() for day in range(2)]
    assert dot.transport(*days).cost == pytest.approx(expected[0, 1])
    assert dot.pairwise(days[:1], others=days[1:]).cost[0, 0] == pytest.approx(expected[0, 1])
    assert dot.transport(*(day[:, 0, 0] + 1 for day in days)).cost == pytest.approx(1)  # time is their only axis
