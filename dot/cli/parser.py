"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from dot import __version__
from dot.cli.keys import METHODS, POSITIONAL, SECTIONS, Key
from dot.problems.options import JOBS

_SUMMARIES = {
    "barycenter": "the Wasserstein barycenter of many measures",
    "transport": "the cost, and the plan, between two measures",
    "pairwise": "the costs between all pairs of measures",
    "paired": "the cost between each measure of A and the one of B that goes with it",
    "nearest": "the k nearest of each measure, without the whole matrix",
    "kmeans": "clusters of measures, each around its barycenter",
    "embed": "a vector for each measure, whose distances approach the Wasserstein distances",
    "run": "run a job file here",
    "submit": "send a job file to SLURM, or write its Kubernetes manifest",
    "show": "report on a store, finished or not",
    "compile": "compile the kernels now, once for a cluster or an image",
    "doctor": "list what each worker has, and check a small solve on it",
}


def _listed(kind: type, separators: str) -> Callable[[str], list[Any]]:
    def numbers(text: str) -> list[Any]:
        return [kind(part) for part in re.split(separators, text.strip())]

    return numbers


def _weights(text: str) -> list[Any]:
    try:
        return _listed(float, ",")(text)
    except ValueError:
        return [text]  # a file


def _flags(text: str) -> list[bool]:
    return [bool(("false", "true", "0", "1", "no", "yes").index(part.strip().lower()) % 2) for part in text.split(",")]


def _support(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _chunks(text: str) -> list[Any]:
    if "=" not in text:
        return _listed(int, "[,x]")(text)
    return [{name.strip(): int(size) for name, size in (part.split("=") for part in text.split(","))}]


def _add_flag(group: Any, name: str, key: Key) -> None:
    flags = ["-o", "--output", "--store"] if name == "store" else [f"--{name.replace('_', '-')}"]
    flags += ["-k"] * (name == "k")
    lists = {
        "floats": _listed(float, ","),
        "ints": _listed(int, "[,x]"),
        "chunks": _chunks,
        "names": _listed(str, ","),
        "paths": lambda text: [text],
        "weights": _weights,
    }
    if key.kind is bool:
        how: dict[str, Any] = {
            "action": argparse.BooleanOptionalAction if name in ("header", "anneal", "density") else "store_true"
        }
    elif key.kind == "flags":
        how = {"type": _flags, "nargs": "?", "const": [True]}
    elif key.kind in lists:
        how = {"action": "extend", "type": lists[key.kind]}
    else:
        how = {"type": {"path": str, "support": _support}.get(key.kind, key.kind)}
    group.add_argument(*flags, dest=name, default=None, help=key.help, **how)


def _add_reporting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="print chunks, memory and work, and stop")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, default=True, help="report while running")
    parser.add_argument("-v", "--verbose", action="store_true", help="also log the plan and checkpoints")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dask-ot",
        description="Optimal transport on Dask, with bounds on the true optimum.",
        epilog="Exit codes: 0 converged, 1 failed, 2 bad input, 3 stopped short, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"dask-ot {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    own = {
        name: commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        for name, text in _SUMMARIES.items()
    }
    for job in JOBS:
        own[
            job
        ].usage = f"dask-ot {job} {'A B' if job in ('transport', 'paired') else 'INPUT...'} [-o OUT.zarr] [options]"
        for section, keys in SECTIONS.items():
            group = own[job].add_argument_group(section)
            for name, key in keys.items():
                if job in key.jobs and name in POSITIONAL:
                    many = key.kind == "paths"
                    group.add_argument(
                        name, help=key.help, nargs="+" if many else None, metavar="INPUT" if many else name.upper()
                    )
                elif name == "method" and job in METHODS:
                    _add_flag(group, name, key._replace(help=f"{key.help}: {METHODS[job].replace(' ', ', ')}"))
                elif name == "store":
                    _add_flag(group, name, key._replace(help=f"{key.help}; or a file, as for --export or --plot"))
                elif job in key.jobs:
                    _add_flag(group, name, key)
        _add_reporting(own[job])
    for name in ("run", "submit"):
        own[name].add_argument("file", metavar="JOB.toml")
        own[name].add_argument(
            "--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="override a key of the file"
        )
    for section, name in (
        ("output", "store"),
        ("output", "overwrite"),
        ("cluster", "workers"),
        ("cluster", "scheduler"),
    ):
        _add_flag(own["run"], name, SECTIONS[section][name])
    # How `submit` starts the driver. On Kubernetes, the file's tables come as JSON in place of its name.
    own["run"].add_argument("--driver-on", choices=("slurm", "kubernetes"), help=argparse.SUPPRESS)
    _add_reporting(own["run"])
    own["submit"].add_argument("--to", choices=("slurm", "kubernetes"), help="where the file has sections for both")
    own["submit"].add_argument("--dry-run", action="store_true", help="print what would be submitted, and stop")
    own["show"].add_argument("store", metavar="OUT.zarr")
    for name in ("plot", "csv", "export"):
        _add_flag(own["show"], name, SECTIONS["output"][name])
    own["show"].add_argument("--array", help="the array to export, or the matrix to plot, if not the main one")
    for name in ("workers", "scheduler"):
        _add_flag(own["doctor"], name, SECTIONS["cluster"][name])
    for name in ("show", "doctor", "submit"):
        own[name].add_argument("--json", action="store_true", help="print JSON")
    return parser
