"""What the commands print about a result."""

import json
import math
from collections.abc import Mapping
from typing import Any

from dot.io.figures import readable
from dot.results.base import Bounded
from dot.results.labelled import LabelledDistanceResult
from dot.results.nearest import NearestResult
from dot.results.pairwise import PairwiseResult

MOST_PRINTED = 12  # rows or columns of a matrix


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


def _printable(label: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in label)


def _print_table(corner: str, rows: list[str], columns: list[str], cells: list[list[str]]) -> None:
    table = [[corner, *columns], *([name, *row] for name, row in zip(rows, cells, strict=True))]
    table = [list(map(_printable, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print()
    for row in table:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def print_more(result: Any) -> None:
    """What a summary leaves a person wanting: the meaning of a wide gap, or a small matrix itself."""
    if isinstance(result, Bounded) and (gap := result._about_gap()):
        print(f"{'gap':>15}  {gap}")
    elif isinstance(result, PairwiseResult) and max(len(result.labels), len(result.other_labels)) <= MOST_PRINTED:
        name = next(iter(result._exports()))
        cells = [[f"{value:.6g}" for value in row] for row in getattr(result, name)]
        _print_table(name, result.labels, result.other_labels, cells)
    elif (
        isinstance(result, LabelledDistanceResult)
        and 0 < len(result.dims) < 3
        and max(result.status.shape) <= MOST_PRINTED
    ):
        distances = result.to_xarray()["distance"]
        rows, *columns = (readable(distances[name].values) for name in result.dims)
        cells = [[f"{value:.6g}" for value in row] for row in distances.values.reshape(len(rows), -1)]
        _print_table(" / ".join(result.dims), rows, columns[0] if columns else ["distance"], cells)
    elif isinstance(result, NearestResult) and max(result.indices.shape) <= MOST_PRINTED:
        names = result.other_labels
        cells = [[names[number] if number >= 0 else "" for number in row] for row in result.indices]
        _print_table("nearest", result.labels, [str(rank + 1) for rank in range(result.indices.shape[1])], cells)


def print_transitions(table: Any, as_json: bool) -> None:
    if as_json:
        print(table.to_json(orient="index"))
        return
    cells = [[f"{mass:.4g}" for mass in row] for row in table.to_numpy()]
    _print_table("from / to", list(map(str, table.index)), list(map(str, table.columns)), cells)


def print_sweep(study: Any, as_json: bool) -> None:
    table = study.to_dataframe()
    print(table.to_json(orient="records") if as_json else table.to_string())
