"""A DaskJob manifest for the Dask Kubernetes operator."""

import hashlib
import json
import re
import shlex
from pathlib import Path
from typing import Any

import yaml

from dot.cli import tls
from dot.cli.job_file import JobFile
from dot.errors import InputError, shown
from dot.execution.workers.launch import LOOPBACK
from dot.io.export import replacing
from dot.io.locations import is_url
from dot.problems.options import byte_count

DEFAULTS = {"workers": 2, "cores": 1, "memory": "4GB", "gpus": 0, "driver_memory": "2GB", "tls": True}
_KEYS = "/etc/dask-tls"
_DATA = "/data"
_PORT = 8786
_HTTP_PORT = 8787
_NAME = re.compile(r"[a-z0-9]([-a-z0-9.]*[a-z0-9])?")
_HEADING = "# Written by dask-ot submit.\n"


def _check(job: JobFile, settings: dict[str, Any]) -> None:
    if "image" not in settings:
        raise InputError("cluster.kubernetes needs an image that holds dask-ot. cluster/Dockerfile builds one.")
    for name in ("namespace", "volume", "secret"):
        if name in settings and not _NAME.fullmatch(settings[name]):
            raise InputError(
                f"cluster.kubernetes.{name} must be a Kubernetes name (a-z, 0-9, - and .), but is {settings[name]!r}."
            )
    for path in job.paths("input", "space", "output"):
        if shown(path) != path:
            raise InputError(
                f"{shown(path)} holds credentials, which would end up in the manifest. Put them in a secret."
            )
        if not (is_url(path) or path.startswith("sample:") or "volume" in settings):
            raise InputError(f"The pods cannot see {path}. Use a URL, or name a volume in [cluster.kubernetes].")


def manifest(name: str, settings: dict[str, Any], tables: dict[str, Any]) -> dict[str, Any]:
    protocol = "tls" if settings["tls"] else "tcp"
    address = f"{protocol}://{name}-scheduler:{_PORT}"
    quiet = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    environment = {}
    volumes = {}
    if settings["tls"]:
        environment = {f"TLS__{key.upper().replace('.', '__')}": path for key, path in tls.dask_settings(_KEYS).items()}
        environment |= {"REQUIRE_ENCRYPTION": "True", "DEFAULT_SCHEME": "tls"}
        volumes[_KEYS] = {"name": "tls", "secret": {"secretName": f"{name}-tls"}}
    if "volume" in settings:
        volumes[_DATA] = {"name": "data", "persistentVolumeClaim": {"claimName": settings["volume"]}}

    def pod(role: str, arguments: list[str], cores: int, memory: str, gpus: int = 0, **more: Any) -> dict[str, Any]:
        resources = {"cpu": str(cores), "memory": str(byte_count(memory))} | (
            {"nvidia.com/gpu": str(gpus)} if gpus else {}
        )
        container = {
            "name": role,
            "image": settings["image"],
            "imagePullPolicy": "IfNotPresent",  # with the tag latest, Kubernetes would pass over a local image
            "command": [argument.replace("$", "$$") for argument in arguments],  # or Kubernetes would expand $(NAME)
            "env": [{"name": f"DASK_DISTRIBUTED__COMM__{key}", "value": value} for key, value in environment.items()],
            "envFrom": [{"secretRef": {"name": settings["secret"]}}] if "secret" in settings else [],
            "resources": {"requests": resources, "limits": resources},
            "volumeMounts": [{"name": volume["name"], "mountPath": place} for place, volume in volumes.items()],
            **({"workingDir": _DATA} if "volume" in settings else {}),
            **more,
        }
        return {"containers": [container], "volumes": list(volumes.values())}

    # The operator retires workers through the port http-dashboard, and fails without it. It serves nothing else.
    ports = {"tcp-comm": _PORT, "http-dashboard": _HTTP_PORT}
    routes = {"name": "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES", "value": "['distributed.http.health']"}
    worker = (
        ["dask", "cuda", "worker", address]
        if settings["gpus"]
        else ["dask", "worker", address, "--nthreads", str(settings["cores"])]
    )
    driver = ["dask-ot", "run", json.dumps(tables), "--driver-on", "kubernetes", "--verbose", "--scheduler", address]
    scheduler = pod(
        "scheduler",
        [
            *("dask", "scheduler", "--protocol", protocol, "--port", str(_PORT)),
            *("--no-dashboard", "--dashboard-address", f":{_HTTP_PORT}"),
        ],
        1,
        settings["driver_memory"],
        ports=[{"name": each, "protocol": "TCP", "containerPort": port} for each, port in ports.items()],
        readinessProbe={"tcpSocket": {"port": "tcp-comm"}, "periodSeconds": 5},
    )
    scheduler["containers"][0]["env"].append(routes)
    selector = {"dask.org/cluster-name": name, "dask.org/component": "scheduler"}
    cluster = {
        "scheduler": {
            "spec": scheduler,
            "service": {
                "type": "ClusterIP",
                "selector": selector,
                "ports": [
                    {"name": each, "protocol": "TCP", "port": port, "targetPort": each} for each, port in ports.items()
                ],
            },
        },
        "worker": {
            "replicas": settings["workers"],
            "spec": pod("worker", worker + quiet, settings["cores"], settings["memory"], settings["gpus"]),
        },
    }
    return {
        "apiVersion": "kubernetes.dask.org/v1",
        "kind": "DaskJob",
        "metadata": {"name": name} | ({"namespace": settings["namespace"]} if "namespace" in settings else {}),
        "spec": {
            "job": {
                "spec": pod("driver", driver, 1, settings["driver_memory"])
                | {"restartPolicy": "Never", "terminationGracePeriodSeconds": 120}
            },
            "cluster": {"spec": cluster},
        },
    }


def submit(job: JobFile, tables: dict[str, Any], path: Path, dry_run: bool) -> str | dict[str, Any]:
    settings: dict[str, Any] = DEFAULTS | job["kubernetes"]
    _check(job, settings)
    # Starting a job replaces the one of its name, so only jobs on one store may share a name.
    store = hashlib.sha256(repr((settings.get("volume"), tables["output"]["store"])).encode()).hexdigest()[:6]
    name = f"ot-{re.sub(r'[^a-z0-9]+', '-', path.stem.lower())}"[:23].strip("-") + f"-{store}"
    # Through JSON, so that parts which are used twice do not become YAML aliases.
    text: str = _HEADING + yaml.safe_dump(json.loads(json.dumps(manifest(name, settings, tables))), sort_keys=False)
    if dry_run:
        return text
    target = path.with_suffix(".daskjob.yaml")
    keys = path.with_suffix(".tls")
    if target.exists() and not target.read_bytes().startswith(_HEADING.encode()):
        raise InputError(f"{target} exists and was not written by dask-ot, so it is left alone. Move it away.")
    with replacing(target) as partial:
        partial.write_text(text)
    outcome: dict[str, Any] = {"manifest": str(target)}
    if settings["tls"]:
        tls.write_keys(keys)  # anew, since they expire after a year
        namespace = [f"--namespace={settings['namespace']}"] if "namespace" in settings else []
        secret = ["kubectl", "create", "secret", "generic", f"{name}-tls", f"--from-file={keys}", *namespace]
        outcome["first"] = f"{shlex.join(secret)} --dry-run=client -o yaml | kubectl apply -f -"
    # The operator acts only when a DaskJob is created, so an earlier run must go first.
    file = shlex.quote(str(target))
    start = f"kubectl delete --ignore-not-found --cascade=foreground -f {file} && kubectl apply -f {file}"
    return outcome | {"to_start": start}
