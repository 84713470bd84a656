"""Stores that releases wrote; format 1 by commit d5ae077. Every later one opens and resumes them. Never remake them."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dot
from tests.store.jobs import FORMAT_1, FORMAT_2, IN_PIECES, SPLIT

HERE = Path(__file__).parent
JOBS = {"format_1": FORMAT_1, "format_2": FORMAT_2 | SPLIT}
WRITTEN = {
    (version, name): values
    for version in JOBS
    for path in (HERE / version).glob("*.json")
    for name, values in json.loads(path.read_text()).items()
}


# The released answers of these jobs are themselves over 0.1% off, so the pairs that a resumed job solves are compared
# with a tight solve: to 0.1%, or to the 1% that the job asks for.
TIGHT = {"pairwise": ({"tol": 1e-12}, 1e-3), "pairwise-unbalanced": ({"rtol": 1e-6}, 1e-2)}


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize(("version", "name"), [(version, name) for version, jobs in JOBS.items() for name in jobs])
def test_it_opens_whole_and_resumes(version, name, state, tmp_path):
    shutil.unpack_archive(HERE / version / f"{name}-{state}.zip", tmp_path)
    opened = dot.open(tmp_path)
    assert opened.converged == (state == "finished")
    variables = opened.to_xarray()
    for variable, values in WRITTEN[version, name][state].items():
        np.testing.assert_array_equal(variables[variable].values.tolist(), values)

    reports = []
    resumed = JOBS[version][name](store=tmp_path, progress=reports.append)
    main = "x" if name.startswith("optimize") else "cost"
    assert resumed.converged
    written = WRITTEN[version, name]["finished"][main]
    if name in TIGHT and state == "unfinished":
        is_kept = variables["status"].values == dot.Status.CONVERGED
        np.testing.assert_array_equal(resumed.cost[is_kept], variables["cost"].values[is_kept])
        options, rtol = TIGHT[name]
        np.testing.assert_allclose(resumed.cost[~is_kept], JOBS[version][name](**options).cost[~is_kept], rtol=rtol)
    else:
        np.testing.assert_allclose(getattr(resumed, main), written, rtol=1e-3)
    if state == "finished":
        assert not reports
    elif not name.startswith(IN_PIECES):
        assert reports[0]["iteration"] == opened.iterations + 1


@pytest.mark.parametrize(
    ("version", "name"),
    [("format_1", "barycenter-aam"), ("format_1", "barycenter-debiased"), ("format_2", "barycenter-multigrid")],
)
@pytest.mark.parametrize("chunks", [None, 2])
def test_it_resumes_on_a_cluster(version, name, chunks, client, tmp_path):
    shutil.unpack_archive(HERE / version / f"{name}-unfinished.zip", tmp_path / "here")
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    job = partial(JOBS[version][name], max_iter=dot.open(tmp_path / "here").iterations + 5)
    with pytest.warns(dot.ConvergenceWarning):
        here, there = job(store=tmp_path / "here"), job(store=tmp_path / "there", client=client, chunks=chunks)
    np.testing.assert_allclose(there.barycenter, here.barycenter, atol=1e-10)


@pytest.mark.parametrize("name", SPLIT)
def test_a_split_job_resumes_split(name, tmp_path):
    shutil.unpack_archive(HERE / f"format_2/{name}-unfinished.zip", tmp_path)
    reports = []
    resumed = SPLIT[name](store=tmp_path, chunks={"bins": 3}, progress=reports.append)
    assert reports[0]["iteration"] == 4
    assert resumed.cost == pytest.approx(WRITTEN["format_2", name]["finished"]["cost"], rel=1e-3)


def test_a_scaling_study_opens(tmp_path):
    shutil.unpack_archive(HERE / "format_1/scaling-finished.zip", tmp_path)
    assert dot.open(tmp_path).measures.values.tolist() == [2, 4]
    assert dot.project_scaling(dot.open(tmp_path).isel(run=0), [3]).projected_pass_seconds.item() > 0


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize("version", JOBS)
def test_it_can_be_extended(version, state, tmp_path):
    shutil.unpack_archive(HERE / version / f"pairwise-{state}.zip", tmp_path)
    job = JOBS[version]["pairwise"]
    more = np.concatenate([job.args[0], np.asarray(job.args[0])[:2] ** 2])
    result = dot.pairwise(more, store=tmp_path, extend=True, **job.keywords)
    np.testing.assert_allclose(result.divergence, dot.pairwise(more, **job.keywords).divergence, atol=1e-4)
