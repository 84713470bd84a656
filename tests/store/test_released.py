"""Stores that releases wrote; format 1 by commit d5ae077. Every later one opens and resumes them. Never remake them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dot
from tests.store.jobs import FORMAT_1, FORMAT_2, SPLIT

HERE = Path(__file__).parent
JOBS = {"format_1": FORMAT_1, "format_2": FORMAT_2 | SPLIT}
WRITTEN = {
    (version, name): values
    for version in JOBS
    for path in (HERE / version).glob("*.json")
    for name, values in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize(("version", "name"), [(version, name) for version, jobs in JOBS.items() for name in jobs])
def test_it_opens_whole_and_resumes(version, name, state, tmp_path):
    shutil.unpack_archive(HERE / version / f"{name}-{state}.zip", tmp_path)
    opened = dot.open(tmp_path)
    assert opened.converged == (state == "finished")
    variables = opened.to_xarray()
    for variable, values in WRITTEN[version, name][state].items():
        np.testing.assert_array_equal(variables[variable].values.tolist(), values)

    reports = []
    resumed = JOBS[version][name](store=tmp_path, progress=reports.append)
    main = "x" if name.startswith("optimize") else "cost"
    assert resumed.converged
    np.testing.assert_allclose(getattr(resumed, main), WRITTEN[version, name]["finished"][main], rtol=1e-3)
    if state == "finished":
        assert not reports
    elif not name.startswith(("pairwise", "nearest")):
        assert reports[0]["iteration"] == opened.iterations + 1


def test_a_scaling_study_opens(tmp_path):
    shutil.unpack_archive(HERE / "format_1/scaling-finished.zip", tmp_path)
    assert dot.open(tmp_path).measures.values.tolist() == [2, 4]
