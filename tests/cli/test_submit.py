"""What `submit` would send. test_slurm.py sends it."""

import importlib.util
import json
import shlex
import shutil
from pathlib import Path

import dask
import jsonschema
import pytest
import yaml

import dot

CLUSTER = Path(__file__).parents[2] / "cluster"
NASTY = 'it\'s $(touch pwned) `x` "%j"\n#SBATCH --nodes=9'
JOB = 'job = "pairwise"\n[input]\nmeasures = "sample:rings"\nresize = 8\n[output]\nstore = {}\n'


def strict(schema):
    """The operator would drop a misspelt key silently."""
    if isinstance(schema, dict):
        closed = (
            {"additionalProperties": False}
            if "properties" in schema and "type" in schema and isinstance(schema["type"], str)
            else {}
        )
        return closed | {key: strict(value) for key, value in schema.items()}
    return schema


def validate(manifest):
    package = importlib.util.find_spec("dask_kubernetes")
    if package is None:
        pytest.skip("dask-kubernetes, which holds the schema, is not installed")
    definition = yaml.load(next(Path(package.origin).parent.rglob("crds/daskjob.yaml")).read_text(), yaml.CSafeLoader)
    assert manifest["apiVersion"] == f"{definition['spec']['group']}/{definition['spec']['versions'][0]['name']}"
    jsonschema.validate(
        manifest["spec"], strict(definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )


def test_a_path_stays_text_in_the_slurm_script(cli):
    Path(NASTY).mkdir()
    (path := Path(NASTY, "job.toml").absolute()).write_text(
        JOB.format('"out.zarr"') + "[cluster.slurm]\ngpus = 2\nqueue = 'gpu'"
    )
    code, out, _ = cli("submit", path, "--dry-run")
    header, _, rest = out.partition("exec ")
    assert code == 0 and "--nodes" not in header and shlex.split(rest.partition("\n\n")[0])[4] == str(path)
    assert all(part in rest for part in ("dask_cuda.cli", "--gres=gpu:2", "tls://", "#SBATCH -p gpu"))
    assert sorted(each.name for each in path.parent.iterdir()) == ["job.toml"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[cluster.slurm]\nqueue = "a\\nrm x"', "may hold only"),
        ("[cluster.slurm]\nworkers = 0", "positive"),
        ("[solver]\nreg = -1\n[cluster.slurm]", "above 0"),
        ("", "no [cluster.slurm]"),
        ("[cluster.slurm]\n[cluster.kubernetes]", "--to"),
        ("[cluster.kubernetes]\nimage = 'i'", "pods cannot see"),
    ],
)
def test_mistakes_show_before_anything_is_sent(text, message, cli):
    Path("job.toml").write_text(JOB.format('"out.zarr"') + text)
    code, _, err = cli("submit", "job.toml")
    assert code == 2 and message in err


@pytest.mark.parametrize("more", ["", "gpus = 1\ntls = false\nsecret = 's3-keys'\nnamespace = 'lab'"])
def test_the_manifest_fits_the_operator_and_its_driver_runs(more, cli, client):
    Path("My job.toml").write_text(
        JOB.format(json.dumps(NASTY)) + f"[cluster.kubernetes]\nimage = 'dask-ot'\nvolume = 'data'\n{more}"
    )
    code, out, _ = cli("submit", "My job.toml")
    manifest = yaml.safe_load(Path("My job.daskjob.yaml").read_text())
    validate(manifest)
    assert (
        code == 0
        and "kubectl apply" in out
        and ("create secret" in out) == (not more) == Path("My job.tls/tls.key").exists()
    )
    command = manifest["spec"]["job"]["spec"]["containers"][0]["command"]
    assert "$(" not in " ".join(command).replace("$$", "") and command[-1].startswith("tcp" if more else "tls")
    assert cli(*(part.replace("$$", "$") for part in command[1:-1]), client.scheduler.address)[0] == 0
    assert dot.open(NASTY).converged


@pytest.mark.parametrize("path", sorted(CLUSTER.glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_configurations_are_accepted(path, cli):
    code, out, err = cli("submit", shutil.copy(path, "job.toml"), "--dry-run")
    assert code == 0, err
    if path.stem == "kubernetes":
        validate(yaml.safe_load(out))


def test_the_operator_can_start_a_job_again_and_retire_its_workers(cli):
    names, keys = [], []
    for store in ("out.zarr", "out.zarr", "other.zarr"):
        Path("job.toml").write_text(JOB.format(f'"{store}"') + "[cluster.kubernetes]\nimage = 'i:latest'\nvolume = 'v'")
        commands = json.loads(cli("submit", "job.toml", "--json")[1])
        manifest = yaml.safe_load(Path("job.daskjob.yaml").read_text())
        names.append(manifest["metadata"]["name"])
        keys.append(Path("job.tls/tls.key").read_text())
    assert names[0] == names[1] != names[2] and len(set(keys)) == 3
    assert commands["to_start"].startswith("kubectl delete --ignore-not-found") and "kubectl apply" in commands["first"]
    scheduler = manifest["spec"]["cluster"]["spec"]["scheduler"]
    (container,) = scheduler["spec"]["containers"]
    (port,) = (each["port"] for each in scheduler["service"]["ports"] if each["name"] == "http-dashboard")
    assert container["imagePullPolicy"] == "IfNotPresent" and f":{port}" in container["command"]
    settings = dask.config.collect_env({each["name"]: each["value"] for each in container["env"]})
    assert settings["distributed"]["scheduler"]["http"]["routes"] == ["distributed.http.health"]
