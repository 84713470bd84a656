"""What help(), an editor and a type checker see of the public calls."""

import inspect
import re
from pathlib import Path

import pytest
from mypy import api as mypy

import dot
from dot.api.shared import JobOptions
from dot.problems.options import DECLARATIONS, DEFAULTS, JOBS

CALLS = [
    getattr(module, name)
    for module in (dot, dot.optimize)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
]
SCRIPT = """
import numpy as np
import dot

images = np.ones((3, 4, 4))
centre = dot.barycenter(images, dot.Grid((4, 4)), weights=[1, 2, 3], reg=2, store="out.zarr", chunks=(1, 2))
peak: float = float(dot.barycenter("sample:rings", init=centre).barycenter.max())
moved = dot.transport(dot.Cloud([[0, 1]]), dot.Cloud(np.ones((2, 2))), cost=lambda x, y: x @ y.T, progress=print)
gap: float = moved.cost - moved.lower
why: str = moved.reason
workers: int = dot.pairwise(dot.read("sample:rings", count=2), dry_run=True).workers
nearest = dot.pairwise([[1, 0], [0, 1]], others=images).distance.argmin(axis=1)
best = dot.optimize.ridge(np.eye(2), [1, 2], l2=1, max_iter=5).solution.value + 1

dot.transport([1], [1], rtoll=0.1)  # call-overload
dot.transport([1], [1], rtol="x")  # call-overload
dot.read("a.csv", headers=True)  # call-arg
dot.optimize.ridge(np.eye(2), [1, 2], l2=1, max_itr=5)  # call-arg
dot.no_such_function()  # attr-defined
dot.optimize.no_such_function()  # attr-defined
name: str = moved.cost  # assignment
total: float = dot.pairwise(images).cost  # assignment
centre.plan  # attr-defined
"""


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_every_option_is_a_typed_and_explained_keyword(call):
    text = inspect.getdoc(call)
    explained = set(re.findall(r"\w+", " ".join(re.findall(r"^(.+?) : ", text, re.MULTILINE))))
    for parameter in inspect.signature(call).parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert parameter.annotation is not parameter.empty
        assert parameter.name in explained
    assert all(f"\n{section}\n---" in text for section in ("Parameters", "Returns", "Examples"))


@pytest.mark.parametrize("call", [dot.barycenter, dot.transport, dot.pairwise])
def test_the_jobs_spell_out_the_same_options_with_the_same_defaults(call):
    parameters = inspect.signature(call).parameters
    expected = {name: value for name, value in DEFAULTS.items() if (name, call) != ("alpha", dot.barycenter)}
    assert {name: parameters[name].default for name in expected} == expected
    assert set(JobOptions.__annotations__) == set(DEFAULTS) - {"dry_run", "alpha"}
    assert "\nRaises\n---" in call.__doc__


@pytest.mark.parametrize("job", JOBS)
def test_a_command_has_the_flags_of_its_call(job):
    keywords = set(inspect.signature(getattr(dot, job)).parameters) - (
        {"checkpoint_every"} if job in ("pairwise", "paired") else set()
    )
    flagged = {name: declared for name, declared in DECLARATIONS.items() if declared.section}
    assert {name for name, declared in flagged.items() if job in declared.jobs} == keywords & set(flagged)


def test_a_misspelt_option_is_an_error_of_both_kinds():
    with pytest.raises(TypeError, match="Did you mean 'rtol'") as caught:
        dot.transport([1], [1], rtoll=0.1)
    assert isinstance(caught.value, dot.InputError)


@pytest.mark.slow
def test_mypy_accepts_a_right_script_and_finds_each_mistake(tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.chdir(Path(dot.__file__).parents[1])
    report = mypy.run([str(tmp_path / "script.py"), "--follow-imports=silent"])[0]
    found = re.findall(r"script\.py:(\d+): error: .*\[([a-z-]+)\]$", report, re.MULTILINE)
    marked = [(str(number), line.split("# ")[1]) for number, line in enumerate(SCRIPT.split("\n"), 1) if "# " in line]
    assert list(dict(found).items()) == marked, report
