import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dot

WORKFLOWS = Path(__file__).parents[2] / "workflows"
SMALL = {
    "barycenter": ["input.count=4", "input.resize=16"],
    "pairwise": ["input.count=6", "input.resize=12"],
    "clouds": ["input.resize=24"],
    "scaling": ["input.count=4", "input.resize=8", "sweep.measures=[4]", "sweep.passes=2"],
}


@pytest.mark.parametrize("path", sorted(WORKFLOWS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_workflow_runs_at_a_small_size(path, cli, client):
    shutil.copy(path, "job.toml")
    code, _, err = cli(
        "run", "job.toml", "--scheduler", client.scheduler.address, *(f"--set={change}" for change in SMALL[path.stem])
    )
    assert code == 0, err
    assert cli("show", f"out/{path.stem}.zarr")[0] == 0


def test_paths_are_relative_to_the_file(cli):
    Path("project").mkdir()
    np.save("project/in.npy", np.eye(3))
    Path("project/job.toml").write_text(
        '\ufeffjob = "pairwise"\r\n[input]\r\nmeasures = "in.npy"\r\n[output]\r\nstore = "out.zarr"\r\n'
    )
    code, out, _ = cli("run", "project/job.toml", "--json", "--set", "space.cost=cityblock")
    assert code == 0 and json.loads(out)["pairs"] == 3
    assert dot.open("project/out.zarr").cost[0, 2] == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[solver]\nrtoll = 0.1", "unknown key 'rtoll' in [solver]. Did you mean 'rtol'?"),
        ("[solvers]\nrtol = 0.1", "Did you mean 'solver'?"),
        ("[space]\nreg = 0.1", "It belongs in [solver]"),
        ("[solver]\nmass = 0.1", "does not apply to a barycenter job"),
        ('[solver]\nreg = "0.1"', "solver.reg: expected a number"),
        ("[solver]\nmax_iter = true", "expected a whole number"),
        ("[cluster.slurn]\nworkers = 2", "Did you mean 'slurm'?"),
        ("[cluster.slurm]\nwalltme = '1'", "Did you mean 'walltime'?"),
        ("[solver\n", "not valid TOML"),
    ],
)
def test_mistakes_are_named(text, message, cli):
    Path("job.toml").write_text(f'job = "barycenter"\n[input]\nmeasures = "sample:rings"\n{text}')
    code, _, err = cli("run", "job.toml")
    assert code == 2 and message in err


def test_a_study_takes_any_client_and_projects(client, tmp_path):
    study = dot.scaling_study(client, measures=[4, 8], sides=[8], workers=[1, 2], passes=2, store=tmp_path)
    assert study.threads.values.tolist() == [1, 2, 1, 2] and dot.open(tmp_path).equals(study)
    few, many = study.bytes_per_pass.values.reshape(2, 2)
    assert few.tolist() == many.tolist() and few[1] <= few[0]  # it grows with neither the measures nor the workers
    assert study.tasks_per_pass.values.tolist() == [3, 5, 3, 5]
    run = study.isel(run=0).assign(compute_seconds=4.0, message_seconds=0.1, bytes_per_pass=0)
    run = run.assign(round_trip_seconds=0.2, driver_seconds=0.3)
    projection = dot.project_scaling(run.assign(task_seconds=0.01), [1, 5, 21, 4000], measures=1000)
    assert projection.scheduler_limit == 216  # the last of 27 full groups of eight
    tasks = np.array([2 + 1, 10 + 1, 42 + 3 + 1, 432 + 27 + 4 + 1])
    np.testing.assert_array_equal(projection.projected_tasks_per_pass, tasks)
    expected = 1000 / np.array([1, 5, 21, 216]) + 0.5 + 0.01 * tasks + 0.1 * np.array([0, 4, 14, 21])
    np.testing.assert_allclose(projection.projected_pass_seconds, expected)
