import os
import shutil
from pathlib import Path

import dot

SCRIPT = """
import sys
import numpy as np
from dot.kernels import formulas
from dot.kernels import points as point_kernels

out = np.empty((1, 1))
formulas.fill_costs(formulas.CITYBLOCK, np.zeros((1, 1)), np.full((1, 1), 9.0), out)
print(out.item(), formulas.fill_costs.stats.cache_hits.total(), "numba.np.arraymath" in sys.modules)
"""


def test_a_kernel_is_exact_even_if_a_reordering_one_compiles_it(tmp_path, python):
    script = """
import numpy as np
from dot.kernels import jit, points as point_kernels

costs, out = np.linspace(0, 3, 7)[None], np.empty((1, 7))
rows = point_kernels.gibbs_rows
jit.reduction(lambda costs, out: rows(costs, np.zeros(7), 1.0, 99.0, 0.0, out, np.empty(1)))(costs, out)
print(np.abs(out - np.exp(-costs)).max())
"""
    (tmp_path / "script.py").write_text(script)
    assert float(python("script.py", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})) < 1e-15


def test_no_job_waits_for_scipy_once_its_kernels_are_cached(python):
    script = """
import sys, dot
rings = dot.read("sample:rings", count=2, resize=8)
dot.barycenter(rings), dot.pairwise(rings), dot.transport(dot.Cloud([0, 1]), dot.Cloud([2]), reg=1)
print("scipy.linalg" in sys.modules)
"""
    python("-c", script)
    assert python("-c", script).split() == ["False"]


def test_cached_code_loads_without_the_compiler_and_not_after_a_helper_has_changed(tmp_path, python):
    shutil.copytree(Path(dot.__file__).parent, tmp_path / "dot", ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python("-c", SCRIPT, env=environment).split() == ["9.0", "0", "True"]
    assert python("-c", SCRIPT, env=environment).split() == ["9.0", "1", "False"]
    helper = tmp_path / "dot/kernels/simd.py"
    helper.write_text(helper.read_text().replace('"fabs"', '"sqrt"'))
    assert python("-c", SCRIPT, env=environment).split() == ["3.0", "0", "True"]
