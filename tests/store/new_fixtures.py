"""python -m tests.store.new_fixtures: write the fixtures of the current format that are missing, and no others."""

import contextlib
import json
import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dot
from tests.store.jobs import FORMAT_2, IN_PIECES, SPLIT

FOLDER = Path(__file__).with_name("format_2")
NOTED = ("cost", "lower", "iterations", "status", "x", "indices")


def interrupt(report):
    if report["done"]:
        raise KeyboardInterrupt


def write(name, job, written):
    passes = 1 if name.endswith(("simplex", "free", "shapes", "optimize-aam")) else 3
    stop = {"progress": interrupt} if name.startswith(IN_PIECES) else {"max_iter": passes}
    for state, options in (("finished", {}), ("unfinished", stop)):
        if (FOLDER / f"{name}-{state}.zip").exists():
            continue
        with tempfile.TemporaryDirectory() as folder:
            with contextlib.suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
                job(store=folder, **options)
            opened = dot.open(folder)
            assert opened.converged == (state == "finished"), (name, state)
            variables = opened.to_xarray()
            noted = {key: variables[key].values.tolist() for key in NOTED if key in variables}
            written.setdefault(name, {})[state] = noted
            shutil.make_archive(FOLDER / f"{name}-{state}", "zip", folder)
            (FOLDER / "written.json").write_text(json.dumps(written, sort_keys=True) + "\n")


def main():
    FOLDER.mkdir(exist_ok=True)
    written = json.loads(path.read_text()) if (path := FOLDER / "written.json").exists() else {}
    for name, job in FORMAT_2.items():
        write(name, job, written)
    for name, job in SPLIT.items():
        write(name, partial(job, chunks={"bins": 2}), written)


if __name__ == "__main__":
    main()
