"""Stores that were written in format 1. Every later release must open and resume them, so they are never remade."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dot

FIXTURES = Path(__file__).with_name("format_1")
MEASURES = np.array(
    [[1, 2, 4, 0, 0, 1], [0, 1, 0, 3, 3, 1], [2, 0, 0, 1, 0, 5], [1, 1, 1, 1, 1, 1], [0, 0, 7, 1, 0, 2]]
)
JOBS = {
    "barycenter": lambda **more: dot.barycenter(MEASURES, reg=0.5, **more),
    "barycenter-aam": lambda **more: dot.barycenter(MEASURES, reg=0.5, method="aam", **more),
    "transport": lambda **more: dot.transport(MEASURES[0], MEASURES[1], reg=0.5, **more),
    "transport-simplex": lambda **more: dot.transport(
        dot.Cloud(np.arange(30)), dot.Cloud(np.arange(30) * 7 % 31), **more
    ),
    "pairwise": lambda **more: dot.pairwise(MEASURES, reg=0.5, debias=True, chunks=2, **more),
    "optimize": lambda **more: dot.optimize.entropy_linear([1, 2, 3], [[1, 0, 0]], [0.5], **more),
}


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize("name", JOBS)
def test_it_opens_whole_and_resumes(name, state, tmp_path):
    shutil.unpack_archive(FIXTURES / f"{name}-{state}.zip", tmp_path)
    written, opened = json.loads((FIXTURES / "values.json").read_text())[name], dot.open(tmp_path)
    assert opened.converged == (state == "finished")
    variables = opened.to_xarray()
    for variable, values in written[state].items():
        np.testing.assert_array_equal(variables[variable].values.tolist(), values)
    resumed, main = JOBS[name](store=tmp_path), "x" if name == "optimize" else "cost"
    assert resumed.converged
    np.testing.assert_allclose(getattr(resumed, main), written["finished"][main], rtol=1e-3)


def test_a_scaling_study_opens(tmp_path):
    shutil.unpack_archive(FIXTURES / "scaling-finished.zip", tmp_path)
    assert dot.open(tmp_path).measures.values.tolist() == [2, 4]
