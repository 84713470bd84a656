"""What the commands print and write about a result."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

from dot.errors import InputError
from dot.io.export import ARRAY_ENDINGS, PLOT_ENDINGS, check_file
from dot.locations import absolute, filesystem, require_writable, shown
from dot.store.failures import writing

_ENDINGS = {"plot": PLOT_ENDINGS, "csv": (".csv",), "export": ARRAY_ENDINGS}


def check_outputs(output: Mapping[str, Any], inputs: list[str]) -> None:
    written = [absolute(output[name]) for name in (*_ENDINGS, "plan", "store") if name in output]
    read = {os.path.realpath(absolute(path)) for path in inputs}
    for path in written:
        if written.count(path) > 1 or os.path.realpath(path) in read:
            raise InputError(
                f"Cannot write {shown(path)}: it is also an input, or another output. Choose another name."
            )
    for name, endings in _ENDINGS.items():
        if name in output:
            check_file(output[name], endings)
    if "plan" in output:
        files, root = filesystem(absolute(output["plan"]))
        if files.exists(root) and not _is_our_plan(files, root):
            raise InputError(
                f"{shown(output['plan'])} exists and is not a plan of dask-ot, so it is left alone. Choose "
                "another place."
            )
        if files.exists(root) and not output.get("overwrite"):
            raise InputError(f"{shown(output['plan'])} already holds a plan. Choose another place, or add --overwrite.")
        require_writable(output["plan"])


def _is_our_plan(files: Any, root: str) -> bool:
    try:
        return bool(json.loads(files.cat_file(f"{root}/zarr.json"))["attributes"]["format"] == "dask-ot plan")
    except (OSError, ValueError, KeyError):
        return False


def _write_plan(plan: Any, location: str) -> None:
    import zarr

    files, root = filesystem(location)
    with writing(location):
        for name in ("c", "zarr.json"):  # and nothing else that the folder may hold
            if files.exists(f"{root}/{name}"):
                files.rm(f"{root}/{name}", recursive=True)
        array = zarr.create_array(
            location, shape=plan.shape, chunks=plan.chunksize, dtype="float64", fill_value=math.nan,
            dimension_names=("bin_a", "bin_b"), attributes={"format": "dask-ot plan"},
        )  # fmt: skip
        plan.rechunk(plan.chunksize).store(array, lock=False)


def write_outputs(result: Any, output: Mapping[str, Any], array: str | None = None) -> None:
    if "plot" in output:
        result.plot(output["plot"])
    for name in ("csv", "export"):
        if name in output:
            result.export(output[name], array)
    if "plan" in output:
        _write_plan(result.plan, absolute(output["plan"]))


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _readable(name: str, value: Any) -> str:
    if name == "shape":
        return " x ".join(map(str, value))
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def print_summary(summary: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps({name: _plain(value) for name, value in summary.items()}))
        return
    for name, value in summary.items():
        if name != "converged" and value is not None:
            print(f"{name.replace('_', ' '):>15}  {_readable(name, value)}")


def print_sweep(study: Any, as_json: bool) -> None:
    table = study.to_dataframe()
    print(table.to_json(orient="records") if as_json else table.to_string())
