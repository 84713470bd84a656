import dask.array as da
import numpy as np
import pytest

import dot

GOOD = np.arange(1.0, 25).reshape(4, 2, 3)


def spoilt(place, value):
    measures = GOOD.copy()
    measures[place] = value
    return measures


@pytest.mark.parametrize("job", [dot.barycenter, dot.pairwise])
@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (spoilt((2, 1, 0), np.nan), r"NaN in measure 2 at index \(1, 0\)"),
        (da.from_array(spoilt((3, 0, 2), -1), 2), r"negative mass \(-1\) in measure 3 at index \(0, 2\)"),
        (spoilt((1, 0, 0), np.inf), "infinite mass"),
        (spoilt(1, 0), "no mass in measure 1"),
        (np.ma.masked_greater(GOOD, 18), "no mass in measure 3"),
        ([np.ones(3), np.ones(3), np.ones(4)], r"measure 2 to have shape \(3,\).*\(4,\)"),
        ([], "at least one measure"),
        (np.ones(5), r"shape \(m, \*shape\)"),
        (GOOD * 1j, "real numbers"),
        ([["a", "b"]], "real numbers"),
        ([dot.Cloud([1]), np.ones(1)], "not a Cloud"),
        ([dot.Cloud([1]), dot.Cloud([[1, 2]])], "Cloud 1 has dimension 2"),
    ],
)
def test_bad_measures_are_named_and_leave_nothing(job, measures, message, tmp_path):
    with pytest.raises(dot.InputError, match=message):
        job(measures, store=tmp_path / "new" / "out.zarr")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, "4 weights"),
        ({"weights": [1, -1, 1, 1]}, "negative mass.*weights"),
        ({"weights": [0, 0, 0, 0]}, "no mass in the weights"),
        ({"reg": 1, "rtol": 0.1}, "not both"),
        ({"reg": 0}, "reg to be a finite number above 0"),
        ({"reg": np.nan}, "reg to be"),
        ({"reg": 1e-30}, "below the rounding"),
        ({"rtol": 0}, "above 0"),
        ({"max_iter": 0.5}, "whole number"),
        ({"method": "ipb"}, "Did you mean 'ibp'"),
        ({"metod": "ibp"}, "Did you mean 'method'"),
        ({"space": np.ones((6, 6))}, "dot.Matrix"),
        ({"space": dot.Grid((3, 2))}, r"shape \(3, 2\)"),
        ({"space": dot.Grid((2, 3)), "cost": "cityblock"}, "not both"),
        ({"space": [dot.Grid((2, 3))]}, "one space per measure"),
        ({"space": dot.Matrix(np.where(np.eye(6, k=2), np.nan, 1))}, "NaN in the cost at row 0, column 2"),
        ({"space": dot.Matrix(np.ones((6, 4))), "debias": True}, "square"),
        ({"space": dot.Matrix(np.where(np.arange(6)[:, None] == 1, np.inf, np.ones(6)))}, "infeasible: measure 0"),
        ({"support": np.ones(3)}, "clouds"),
        ({"dtype": "float16"}, "float32"),
        ({"dtype": "float32", "method": "aam"}, "needs float64"),
        ({"chunks": (1, 2, 3)}, "chunks"),
        ({"memory_limit": "lots"}, "4GB"),
        ({"client": 3}, "distributed.Client"),
        ({"progress": "yes"}, "progress"),
        ({"overwrite": True}, "none is given"),
        ({"checkpoint_every": 5}, "needs a store"),
        ({"store": "/proc/out.zarr"}, "Cannot write"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dot.InputError, match=message):
        dot.barycenter(GOOD, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1e-3}, "belongs to reg"),
        ({"method": "exact", "reg": 1}, "takes no reg"),
        ({"method": "greenkhorn", "chunks": 2}, "one place"),
        ({"method": "greenkhorn", "mass": 1}, "partial"),
        ({"method": "sinkhorn", "regularizer": "l2"}, "only entropy"),
        ({"method": "fgm", "recipe": True, "atol": 1}, "no paper"),
        ({"method": "sinkhorn", "recipe": True}, "accuracy as atol"),
        ({"prox_weight": 1}, "prox-sinkhorn"),
        ({"anneal": False}, "needs annealing"),
        ({"mass": 22}, "at most 21"),
        ({"mass": 1, "debias": True}, "balanced"),
        ({"regularizer": "l1"}, "entropy, l2"),
        ({"space": dot.Points(np.ones(6), cost=lambda x, y: x)}, "return shape"),
    ],
)
def test_combinations_that_make_no_sense_are_refused_with_the_reason(options, message):
    with pytest.raises(dot.InputError, match=message):
        dot.transport(GOOD[0], GOOD[1], **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dot.Grid((3, 0)), "positive whole"),
        (lambda: dot.Grid((3, 2.5)), "positive whole"),
        (lambda: dot.Grid((3, 3), (1, 2, 3)), "one per axis"),
        (lambda: dot.Grid(3, -1), "positive"),
        (lambda: dot.Grid(3, cost="cosine"), "cost on a grid"),
        (lambda: dot.Grid((10**6, 10**6)), "at most"),
        (lambda: dot.Points([[0, 1], [np.nan, 1]]), "NaN in the points x at point 1"),
        (lambda: dot.Points([[0, 1]], [[1]]), "one dimension"),
        (lambda: dot.Points([[0, 1], [0, 0]], cost="cosine"), "Point 1 is the zero vector"),
        (lambda: dot.Matrix(np.ones(3)), r"\(n, k\)"),
        (lambda: dot.Cloud([1, 2], [1]), "2 weights"),
        (lambda: dot.Cloud([]), "n, d >= 1"),
    ],
)
def test_bad_spaces(make, message):
    with pytest.raises(dot.InputError, match=message):
        make()
