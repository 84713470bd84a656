"""`dask-ot show`."""

from argparse import Namespace

from dot.api.open import open as open_result
from dot.cli import outputs, report
from dot.errors import InputError
from dot.execution.progress import describe
from dot.store.root import Store


def command(given: Namespace) -> int:
    output = {name: getattr(given, name) for name in ("plot", "csv", "export") if getattr(given, name)}
    outputs.check_outputs(output, [given.store])
    about = Store(given.store).attributes
    if given.array and not {"csv", "export", *["plot"] * (about["kind"] == "pairwise")} & set(output):
        raise InputError("--array chooses what --export or --csv writes. Give one of them too.")
    result = open_result(given.store)
    if about["kind"] == "scaling":
        if output:
            raise InputError("A scaling sweep has no picture or array to write. See notebooks/scaling.ipynb.")
        report.print_sweep(result, given.json)
        return 0
    outputs.write_outputs(result, output, given.array)
    asked = {name: value for name, value in about["settings"].items() if value is not None and value is not False}
    state = {"finished": about["finished"], "updated": about.get("updated")}
    if not result.converged and result.iterations < about.get("latest", {}).get("iteration", 0):
        state["latest"] = about["latest"] if given.json else describe(about["latest"])
    settings = asked if given.json else ", ".join(f"{name}={value}" for name, value in asked.items())
    report.print_summary({"job": about["kind"]} | result._summary() | state | {"settings": settings}, given.json)
    if not given.json:
        report.print_more(result)
    return 0
