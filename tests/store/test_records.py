"""The names that checkpoints are written under. They are the format: changing one here takes a migration."""

import dot.solvers.barycenter.exact
import dot.solvers.barycenter.free
import dot.solvers.first_order.stopping
import dot.solvers.select
from dot.solvers.state import _RECORDS, from_format, record, stored, stored_fields, to_format

RUN = "point weight average overshot"
FORMAT_2 = {
    "progress": "iterations sequel",
    "descent": "iterations sequel run",
    "annealed": "iterations sequel stage inner polish_until",
    "simplex": "iterations sequel tree flow price",
    "sparse simplex": "iterations sequel basis is_ripe is_plain",
    "shapes": "iterations sequel tree flow entries value lower",
    "basis": "level tree values penalty",
    "stage": "reg target due on_trial cold_passes is_new",
    "proximal stage": "reg target due on_trial cold_passes is_new weight began first_work",
    "anderson": "gram memory weights passes",
    "sinkhorn": "v regs errors earlier_regs earlier anderson history",
    "greenkhorn": "u v reg",
    "dual": "reg run",
    "ibp": "reg log_barycenter log_debias offset",
    "unbalanced ibp": "reg log_barycenter log_mass log_debias",
    "free support": "iterations sequel points means masses best stride",
    "median": "iterations sequel barycenter",
    "column generation": "moves",
    "quantiles": "iterations sequel below",
    "accelerated ibp": "reg log_debias change",
    "run": RUN,
    "fast gradient": f"{RUN} following anchor count",
    "adaptive gradient": f"{RUN} anchor lipschitz",
    "alternating": f"{RUN} anchor lipschitz value share",
    "quasi-newton": f"{RUN} moves changes",
    "model gradient": f"{RUN} lipschitz contraction",
}


def test_the_records_are_those_of_the_format():
    assert dot.solvers.select.TRANSPORT
    assert {name: " ".join(stored_fields(cls)) for name, cls in _RECORDS.items()} == FORMAT_2


def test_renaming_a_class_or_a_field_does_not_change_the_format(monkeypatch):
    monkeypatch.setattr("dot.solvers.state._RECORDS", {})

    @record("example")
    class Before:
        old: float = stored("x")
        scratch: int = 0

    written = to_format(Before(old=2.0, scratch=5))

    @record("example")
    class After:
        new: float = stored("x")

    assert written == {"type": "example", "x": 2.0}
    assert from_format(written) == After(new=2.0)
