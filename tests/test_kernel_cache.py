"""The cache of machine code rests on Numba's private classes, and must never be needed for a right answer."""

import pytest

RUN = """
from dot.kernels import simplex
print(simplex.is_optimal(0.0, 1.0, 0.0), sum(simplex.is_optimal.stats.cache_hits.values()))
"""


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))


@pytest.mark.parametrize(
    "change",
    [
        "import sys; import numba; sys.modules['dot.kernels.cache'] = None",
        "from numba.core import caching; del caching.Cache._index_key",
    ],
)
def test_a_numba_that_has_changed_only_compiles_again(change, python):
    assert python("-c", change + RUN).split() == ["True", "0"]


def test_a_damaged_file_is_passed_over(python, tmp_path):
    python("-c", RUN)
    assert python("-c", RUN).split() == ["True", "1"]
    for file in tmp_path.glob("cache/**/*.nbc"):
        file.write_bytes(b"cut off")
    assert python("-c", RUN).split() == ["True", "0"]


ORDINARY_JOBS = """
import sys, warnings
import numpy as np, pandas as pd, dot
from numba.core.dispatcher import Dispatcher
from dot.api.precompile import FIRST, MORE, precompile
from dot.io.samples import rings

def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("dot.kernels.")]
    kernels = [each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)]
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

precompile(FIRST | MORE, None, str)
before = compiled()
warnings.simplefilter("ignore")
random = np.random.default_rng(1)
images, rows, costs = rings(4, (40, 40)), random.random((5, 30)), pd.DataFrame(random.random((30, 30)))
dot.nearest(images, k=1), dot.nearest(rows, k=1), dot.pairwise(rows, cost="euclidean")
dot.barycenter(images, debias=True), dot.barycenter(images, cost="cityblock", rtol=0.01)
dot.barycenter(images.astype("float32")), dot.transport(*rows[:2], dot.Matrix(costs))
dot.transport(*(dot.Cloud(pd.DataFrame(random.random((300, 3)))) for _ in "ab"), reg=0.1)
print(sorted(compiled() - before))
"""


@pytest.mark.slow
def test_ordinary_jobs_need_no_kernel_beyond_those_of_the_compile_command(python, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    assert python("-c", ORDINARY_JOBS).strip() == "[]"
