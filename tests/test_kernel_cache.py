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
