"""Threads share a job without changing its answer, and users can measure what they gain."""

import time
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dot
from dot.execution.chunks import whole
from dot.io.samples import rings
from dot.kernels.ring_smoother import RingSmoother
from tests.chaos import small_cluster

RANDOM = np.random.default_rng(0)
GLOBE = dot.Globe(np.linspace(-90, 90, 37), np.arange(0, 360, 5))
FIELDS = rings(3, GLOBE.shape) + 1e-6


@pytest.mark.parametrize(
    "job",
    [
        partial(dot.barycenter, rings(2, (610, 470)), tol=1e-3),
        partial(dot.barycenter, rings(2, (70, 65, 60)), tol=1e-2),
        partial(dot.barycenter, rings(40, (30, 30))),
        partial(dot.barycenter, FIELDS, GLOBE, tol=1e-3),
        partial(dot.transport, *map(dot.Cloud, RANDOM.random((2, 3000, 3))), reg=1e-2),
    ],
)
def test_the_answer_does_not_depend_on_the_threads(job):
    results = []
    for threads in (1, 5):
        with dask.config.set(num_workers=threads):
            results.append(job())
    one, many = results
    assert one.iterations == many.iterations
    np.testing.assert_allclose([many.cost, many.lower], [one.cost, one.lower], rtol=1e-7)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("width", [1, 2, 3, 17])
def test_the_smoother_solves_along_a_ring(width, wraps):
    mass, sources = RANDOM.random((2, width)) + 0.1
    cells = np.arange(width - 1 + (wraps and width > 1))
    arcs = sparse.coo_array((3 * (mass + np.roll(mass, -1))[cells] / 2, (cells, (cells + 1) % width)), (width, width))
    laplacian = sparse.diags_array((arcs + arcs.T).sum(axis=1) + 0.01 * mass) - arcs - arcs.T
    smoother = RingSmoother((1, width), mass, np.array([[0.0, 3.0]]), wraps, 0.01)
    np.testing.assert_allclose(smoother.step(sources[None])[0], 0.8 * spsolve(laplacian.tocsc(), sources))
    np.testing.assert_allclose(smoother.residual(sources[None], mass[None])[0], sources - laplacian @ mass)


def test_a_few_large_measures_are_one_task_that_never_copies_them(monkeypatch):
    copied = []
    monkeypatch.setattr(whole, "TASK_SECONDS", 0)
    monkeypatch.setattr(whole, "_copy", lambda array: copied.append(array) or array.copy(order="K"))
    images = rings(3, (90, 90))
    with small_cluster(1) as client:
        assert dot.barycenter(np.ones((3, 768, 768)), client=client, dry_run=True).is_one_task
        found = dot.barycenter(images, client=client, tol=1e-2)
    assert found.cost == pytest.approx(dot.barycenter(images, tol=1e-2).cost)
    masses = images.reshape(3, -1) / images.sum(axis=(1, 2))[:, None]
    same_size = [each for each in copied if each.shape == masses.shape]
    assert same_size and not any(np.allclose(np.exp(np.minimum(each, 1)), masses, atol=1e-12) for each in same_size)


def test_a_study_times_the_users_own_job_and_the_planner_goes_by_it(tmp_path):
    with dask.config.set(num_workers=2):
        study = partial(dot.scaling_study, measures=FIELDS, space=GLOBE, counts=[2, 3], threads=[1, 2], passes=2)
        found = study(density=True, store=tmp_path)
        assert found.measures.values.tolist() == [2, 2, 3, 3] and found.threads.values.tolist() == [1, 2, 1, 2]
        assert (found.bins == FIELDS[0].size).all() and (found.compute_seconds > 0).all()
        assert study(density=True, store=tmp_path).equals(found)
        with pytest.raises(dot.InputError, match="another job"):
            study(density=False, store=tmp_path)
    with dask.config.set(num_workers=1):
        plan = partial(dot.barycenter, FIELDS, GLOBE, dry_run=True)
        assert plan(study=found.assign(compute_seconds=found.compute_seconds * 0 + 7)).pass_seconds == pytest.approx(
            7, 0.01
        )
        assert plan(study=tmp_path).pass_seconds == plan(study=found).pass_seconds


@pytest.mark.parametrize(
    "options",
    [{"rtol": 0.05}, {"unbalanced": 9.0}, {"method": "aam", "reg": 3}, {"debias": True}, {"weights": [1, 2, 3]}],
)
@pytest.mark.parametrize("shape", [(40,), (12, 12)])
def test_a_study_takes_any_solver(shape, options):
    assert dot.scaling_study(measures=RANDOM.random((3, *shape)), passes=2, **options).pass_seconds.item() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measures": FIELDS, "sides": [8]}, "either numbers of rings"),
        ({"reg": 2}, "either numbers of rings"),
        ({"measures": FIELDS, "counts": [4]}, "only 3"),
        ({"measures": FIELDS, "regg": 2}, "reg"),
        ({"threads": [999]}, "999 threads"),
        ({"workers": 2}, "list of whole numbers"),
    ],
)
def test_a_study_that_cannot_run_is_refused(arguments, message):
    with pytest.raises(dot.InputError, match=message):
        dot.scaling_study(**arguments)


def test_a_study_of_ones_own_files_runs_from_a_job_file(cli):
    np.save("images.npy", rings(4, (12, 12)))
    Path("job.toml").write_text(
        'job = "scaling"\n[input]\nmeasures = "images.npy"\n[solver]\nreg = 2\n[sweep]\nmeasures = [2, 4]\npasses = 1'
    )
    code, out, _ = cli("run", "job.toml", "--json")
    assert code == 0 and '"measures":4,"bins":144' in out


@pytest.mark.parametrize("platform", ["slurm]", 'kubernetes]\nimage = "dask-ot"\nvolume = "data"'])
@pytest.mark.parametrize(
    ("job", "workers", "is_told"), [("barycenter", 1, False), ("barycenter", 50, True), ("pairwise", 50, True)]
)
def test_a_dry_run_says_when_workers_would_be_idle(cli, platform, job, workers, is_told):
    np.save("images.npy", rings(4, (12, 12)))
    Path("job.toml").write_text(
        f'job = "{job}"\n[input]\nmeasures = "images.npy"\n[output]\nstore = "out.zarr"\n'
        f"[cluster.{platform}\nworkers = {workers}"
    )
    code, _, err = cli("submit", "job.toml", "--dry-run")
    assert code == 0 and (f"asks for {workers} workers, but can use only" in err) == is_told


def test_a_long_phase_is_named_though_it_is_one_call(monkeypatch, capsys, general_solver):
    from dot.solvers.barycenter.problem import Barycenter

    certify = Barycenter.certify
    monkeypatch.setattr("dot.execution.watch._QUIET", 0.02)
    monkeypatch.setattr("dot.execution.progress._PHASE_SECONDS", 0.02)
    monkeypatch.setattr(Barycenter, "certify", lambda *args: time.sleep(0.3) or certify(*args))
    dot.barycenter(rings(2, (12, 12)), progress=True)
    assert "evaluating the bounds..." in capsys.readouterr().err
