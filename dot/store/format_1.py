"""The solver states of format 1, as those of the present format.

Format 1 does not name its records, so they are told apart by their entries. Only names of the two
formats appear here, and none of the code's.
"""

from typing import Any

import numpy as np

Record = dict[str, Any]

_RUNS = {
    "following": "fast gradient",
    "share": "alternating",
    "moves": "quasi-newton",
    "contraction": "model gradient",
    "anchor": "adaptive gradient",
}


def upgraded(state: Record) -> Record:
    progress = {"iterations": state["iterations"]}
    if "basis" in state:
        tree, flow, price = state["basis"]
        return progress | {"type": "simplex", "tree": tree, "flow": flow, "price": price}
    if "stage" in state:
        stage = state["stage"] | {"type": "proximal stage" if "weight" in state["stage"] else "stage"}
        return progress | {"type": "annealed", "stage": stage, "inner": _method(state["inner"])}
    if "inner" in state:
        return progress | {"type": "descent", "run": _run(state["inner"])}
    return progress | {"type": "progress"}


def _run(run: Record) -> Record:
    return run | {"type": next(name for entry, name in _RUNS.items() if entry in run)}


def _method(inner: Record) -> Record:
    if "shared" in inner:
        return _ibp(inner)
    if "mixer" in inner:  # the mixing history has another form now, and is dropped
        regs = inner["regs"]
        return {
            "type": "sinkhorn",
            "v": inner["rows"]["v"],
            "regs": regs,
            "errors": inner["errors"],
            "earlier_regs": 0 * regs,
        }
    if "log_debias" in inner:
        return inner | {"type": "accelerated ibp"}
    if "run" in inner:
        return {"type": "dual", "reg": inner["reg"], "run": _run(inner["run"])}
    return inner | {"type": "greenkhorn"}


def _ibp(inner: Record) -> Record:
    """`shared` has the mean log column sums and, when debiasing, ln d. Their sum less a row is that row's potential."""
    mixed = inner["shared"] - np.tensordot(inner["mixer"]["weights"][0], inner["steps"], 1)
    offset = mixed.sum(axis=0)
    return {
        "type": "ibp",
        "reg": inner["reg"],
        "log_barycenter": inner["target"],
        "log_debias": mixed[1:].sum(axis=0),
        "offset": np.where(np.isfinite(offset), offset, 0.0),
    }
