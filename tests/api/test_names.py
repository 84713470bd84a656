"""Names and coordinates are aligned or refused, from any source."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dot
from dot import Cloud
from tests.oracles import histograms, lp_transport

BINS = list("abcde")
H = pd.DataFrame(histograms(np.random.default_rng(0), 3, 5), list("uvw"), BINS)
COSTS = pd.DataFrame(np.random.default_rng(1).random((5, 5)), BINS, BINS)


def shuffled(labelled, seed, axis=0):
    return labelled.take(np.random.default_rng(seed).permutation(labelled.shape[axis]), axis=axis)


def counts(*values):
    return pd.Series(values).value_counts()


def test_counts_lie_at_their_values():
    a, b = counts(*[1] * 6, 2, 2, 2, 5), counts(*[5] * 6, 2, 2, 2, 1)
    assert dot.transport(a, b, cost="euclidean").cost == pytest.approx(2)
    assert dot.pairwise([a, b], cost="euclidean").cost[0, 1] == pytest.approx(2)
    for first, second, cost in [((0, 0, 1), (0, 0, 4), 1), ((1, 2), (7, 8), 6), ((0, 1), (7, 8, 9), 7.5)]:
        pair = counts(*first), counts(*second)
        assert dot.transport(*pair, cost="euclidean").cost == pytest.approx(cost)
        assert dot.pairwise(pair, cost="euclidean").cost[0, 1] == pytest.approx(cost)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind", [lambda labelled: labelled, lambda labelled: xr.DataArray(labelled, dims=["who", "bin"][-labelled.ndim :])]
)
def test_permuting_names_changes_nothing(kind, seed):
    a, b = H.iloc[0], shuffled(H.iloc[1], seed)
    matrix = dot.Matrix(kind(shuffled(shuffled(COSTS, seed + 10), seed + 20, axis=1)))
    for space, plain in ((None, None), (dot.Grid(5, 2), dot.Grid(5, 2)), (matrix, dot.Matrix(COSTS.to_numpy()))):
        expected = dot.pairwise(H.to_numpy(), plain).cost
        np.testing.assert_allclose(
            dot.pairwise(kind(H), space, others=kind(shuffled(H, seed, 1))).cost, expected, atol=1e-12
        )
        result = dot.transport(kind(a), kind(b), space)
        assert result.cost == pytest.approx(expected[0, 1])
    np.testing.assert_allclose(
        dot.barycenter(kind(H), matrix, reg=0.1).barycenter,
        dot.barycenter(H.to_numpy(), dot.Matrix(COSTS.to_numpy()), reg=0.1).barycenter,
    )


@pytest.mark.parametrize("options", [{}, {"reg": 0.5}])
def test_the_result_keeps_the_order_that_b_came_in(options, tmp_path):
    a, b = H.iloc[0] + 0.1, shuffled(H.iloc[1] + 0.1, 3)
    order, plain = [BINS.index(name) for name in b.index], dot.transport(a, b[BINS], **options)
    for result in (dot.transport(a, b, store=tmp_path, **options), dot.open(tmp_path)):
        np.testing.assert_allclose(result.plan.compute(), plain.plan.compute()[:, order])
        np.testing.assert_allclose(result.potentials[1], plain.potentials[1][order])
        np.testing.assert_allclose(result.apply(b.to_numpy()), plain.apply(b[BINS].to_numpy()))


def test_default_names_go_by_position_and_so_do_wholly_different_ones_in_a_given_space():
    a, b = H.to_numpy()[:2]
    expected = dot.transport(a, b).cost
    assert dot.transport(pd.Series(a), pd.Series(b, BINS)).cost == expected
    for first, second in [(BINS, list("vwxyz")), (range(50, 55), range(90, 100, 2)), (None, range(7, 22, 3))]:
        assert dot.transport(pd.Series(a, first), pd.Series(b, second), dot.Grid(5)).cost == expected
    assert dot.pairwise(H.set_axis([2000, 2010, 2020, 2030, 2040], axis=1)).cost[0, 1] == pytest.approx(expected)


def test_a_space_wins_over_coordinates_and_may_have_more_bins():
    a, b = (pd.Series(row, [1, 2, 5, 9, 10]) for row in H.to_numpy()[:2])
    assert dot.transport(a, b[::-1], dot.Grid(5)).cost == pytest.approx(dot.transport(*H.to_numpy()[:2]).cost)
    some = H[["d", "a", "c"]] + 0.1
    expected = lp_transport(*some.to_numpy()[:2], COSTS.loc[some.columns, some.columns].to_numpy())
    assert dot.pairwise(some, dot.Matrix(COSTS)).cost[0, 1] == pytest.approx(expected)
    places = pd.DataFrame({"x": [0, 1, 2, 3, 4.0]}, BINS)
    assert dot.pairwise(H, dot.Points(shuffled(places, 0))).cost == pytest.approx(dot.pairwise(H).cost)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dot.transport(H.iloc[0], H.iloc[1].rename({"e": "f"})), "match only in part: 'e'"),
        (lambda: dot.pairwise(H, others=H.rename(columns={"a": "z"})), "match only in part"),
        (lambda: dot.pairwise([H.iloc[0], H.iloc[1].rename({"e": "f"})]), "match only in part"),
        (lambda: dot.barycenter(H, dot.Matrix(COSTS.rename({"a": "z"}))), "match only in part"),
        (lambda: dot.barycenter(H, weights=pd.Series([1, 2, 3], list("uvx"))), "measures and their weights"),
        (lambda: dot.transport(H.iloc[0], H.iloc[1].rename({"e": "a"})), "repeat"),
        (lambda: dot.transport(H.iloc[0], H.iloc[1][::-1], dot.Matrix(COSTS.to_numpy())), "has no labels"),
        (lambda: dot.transport(Cloud(H[["a", "b"]]), Cloud(H[["b", "c"]])), "coordinates of a and b"),
        (
            lambda: dot.transport(
                *(xr.DataArray(np.eye(2), dims=list(dims)) for dims in ("xy", "yx")), dot.Grid((2, 2))
            ),
            "Transpose",
        ),
    ],
)
def test_what_cannot_be_aligned_is_refused(call, message):
    with pytest.raises(dot.InputError, match=message):
        call()


def test_the_axes_of_clouds_from_frames_and_files(tmp_path):
    frames = [pd.DataFrame({"CD4": [1, 2], "CD8": [5, 7]}), pd.DataFrame({"CD8": [5, 7], "CD4": [1, 2]})]
    for name, frame in zip("ab", frames, strict=True):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    clouds, files = list(map(Cloud, frames)), [dot.read(tmp_path / f"{name}.csv", form="cloud") for name in "ab"]
    assert (
        dot.transport(*clouds).cost
        == dot.transport(*files).cost
        == dot.transport([1, 1], [1, 1], dot.Points(*frames)).cost
        == 0
    )
    assert not dot.pairwise(clouds).cost.any() and not dot.pairwise(dot.read(tmp_path, form="cloud")).cost.any()
    assert not dot.pairwise(clouds[:1], others=clouds[1:]).cost.any()
    assert dot.barycenter(clouds, support=frames[1], rtol=0.01).cost < 1e-9


def test_tables_on_the_command_line(cli, tmp_path):
    files = {
        "h.csv": "name,a,b,c\nu,1,0,0\nv,0,0,1",
        "other.csv": "name,C,a,b\nw,1,0,0",
        "m.csv": ",a,c,b\na,0,9,1\nc,9,0,1\nb,1,1,0",
        "w.csv": "name,weight\nv,0\nu,1",
        "a.csv": "bin,mass\np,1\nq,0\nr,0",
        "b.csv": "bin,mass\nr,0\nq,0\np,1",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for number, (command, name, expected) in enumerate(
        [
            ("pairwise h.csv --matrix m.csv", "cost", [[0, 9], [9, 0]]),
            ("pairwise h.csv --others other.csv", "cost", [[4], [0]]),
            ("barycenter h.csv --weights w.csv --reg 0.01", "barycenter", [1, 0, 0]),
            ("transport a.csv b.csv", "cost", 0),
            ("pairwise a.csv b.csv", "cost", 0),
        ]
    ):
        assert cli(*command.split(), "-o", number)[0] == 0
        np.testing.assert_allclose(getattr(dot.open(str(number)), name), expected, atol=1e-9)
    frame = pd.read_csv("h.csv", index_col=0)
    assert dot.barycenter(frame, weights=pd.Series({"v": 0, "u": 1}), reg=0.01).barycenter[0] == pytest.approx(1)


def volume(path, affine, unit="mm"):
    data = np.zeros((4, 3, 3, 2), "float32")
    data[0, 1, 1] = 1
    image = nibabel.Nifti1Image(data if "series" in path.name else data[..., 0], np.array(affine, float))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return str(path)


TURN = [[np.sqrt(0.75), -0.5, 0, 0], [0.5, np.sqrt(0.75), 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("affine", "unit", "message"),
    [
        (np.diag([-1, 1, 1, 1]), "mm", "LAS, not RAS"),
        (np.eye(4), "micron", "micron, not mm"),
        (TURN, "mm", "turned by 30"),
    ],
)
def test_volumes_in_other_frames_are_refused_on_every_way_in(affine, unit, message, tmp_path):
    a, b = volume(tmp_path / "a.nii", np.eye(4)), volume(tmp_path / "b.nii", affine, unit)
    series = volume(tmp_path / "series.nii", affine, unit)
    for call in (
        lambda: dot.transport(a, b),
        lambda: dot.pairwise([a, b]),
        lambda: dot.pairwise(a, others=b),
        lambda: dot.pairwise([a, f"{series}#1"]),
        lambda: dot.transport(a, f"{series}#0"),
    ):
        with pytest.raises(dot.InputError, match=message):
            call()


def test_spacings_that_differ_by_rounding_are_the_same(tmp_path):
    a, b = volume(tmp_path / "a.nii", np.eye(4)), volume(tmp_path / "b.nii", np.diag([1.0000001, 1, 1, 1]), "unknown")
    assert dot.transport(a, b).cost == dot.pairwise([a, b]).cost[0, 1] == 0
