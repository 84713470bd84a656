"""The files that a command writes, beside its store."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

from dot.cli.report import MOST_PRINTED
from dot.errors import InputError, shown
from dot.io.export import ARRAY_ENDINGS, PLOT_ENDINGS, check_file, ending_of
from dot.io.locations import absolute, filesystem, remove, require_writable, storage_options
from dot.results.pairwise import PairwiseResult
from dot.store.failures import writing

_ENDINGS = {"plot": PLOT_ENDINGS, "csv": (".csv",), "export": (*ARRAY_ENDINGS, ".gif")}


def route_output(output: dict[str, Any], kind: str) -> None:
    """`-o out.csv` means that file, unless a store of that name is there to be resumed."""
    path = output.get("store", "")
    name = "plot" if ending_of(path) in PLOT_ENDINGS else "export" if ending_of(path) in _ENDINGS["export"] else None
    if name is None:
        return
    files, root = filesystem(absolute(path))
    if files.isdir(root):
        return
    if name in output or kind == "scaling":
        raise InputError(f"The store {shown(path)} has the name of a file. Give it one that ends in .zarr.")
    output[name] = output.pop("store")
    if "plan" not in output:
        output.pop("overwrite", None)  # a file is replaced in any case


def loss_ahead(output: Mapping[str, Any], rows: int, columns: int) -> list[str]:
    """A warning for a matrix that is too large to print, and goes nowhere else."""
    if max(rows, columns) <= MOST_PRINTED or {"store", *_ENDINGS} & set(output):
        return []
    return [f"The result, of {rows:,} rows, is too large to print and will not be kept. Add -o OUT.zarr or --csv FILE."]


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

    from dot.store.root import EVERY_CHUNK

    with writing(location):
        for name in ("c", "zarr.json"):  # and nothing else that the folder may hold
            remove(f"{location}/{name}")
        array = zarr.create_array(
            location, shape=plan.shape, chunks=plan.chunksize, dtype="float64", fill_value=math.nan,
            dimension_names=("bin_a", "bin_b"), attributes={"format": "dask-ot plan"},
            config=EVERY_CHUNK, storage_options=storage_options(location),
        )  # fmt: skip
        plan.rechunk(plan.chunksize).store(array, lock=False)


def write_outputs(result: Any, output: Mapping[str, Any], array: str | None = None) -> None:
    if "plot" in output and isinstance(result, PairwiseResult):
        result.plot(output["plot"], array)
    elif "plot" in output:
        result.plot(output["plot"])
    for name in ("csv", "export"):
        if name in output:
            result.export(output[name], array)
    if "plan" in output:
        _write_plan(result.plan, absolute(output["plan"]))
