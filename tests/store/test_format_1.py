"""Stores that commit d5ae077 wrote in format 1. Every later release opens and resumes them. Never remake them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dot
from tests.store.jobs import FORMAT_1

FIXTURES = Path(__file__).with_name("format_1")
WRITTEN = {name: values for path in FIXTURES.glob("*.json") for name, values in json.loads(path.read_text()).items()}


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize("name", FORMAT_1)
def test_it_opens_whole_and_resumes(name, state, tmp_path):
    shutil.unpack_archive(FIXTURES / f"{name}-{state}.zip", tmp_path)
    opened = dot.open(tmp_path)
    assert opened.converged == (state == "finished")
    variables = opened.to_xarray()
    for variable, values in WRITTEN[name][state].items():
        np.testing.assert_array_equal(variables[variable].values.tolist(), values)

    reports = []
    resumed = FORMAT_1[name](store=tmp_path, progress=reports.append)
    main = "x" if name.startswith("optimize") else "cost"
    assert resumed.converged
    np.testing.assert_allclose(getattr(resumed, main), WRITTEN[name]["finished"][main], rtol=1e-3)
    if state == "finished":
        assert not reports
    elif not name.startswith("pairwise"):
        assert reports[0]["iteration"] == opened.iterations + 1


def test_a_scaling_study_opens(tmp_path):
    shutil.unpack_archive(FIXTURES / "scaling-finished.zip", tmp_path)
    assert dot.open(tmp_path).measures.values.tolist() == [2, 4]
