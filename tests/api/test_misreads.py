"""Input that could mean two things."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import dot

RANDOM = np.random.default_rng(0)
JOBS = {
    "transport": lambda a, b, *space, **options: dot.transport(a, b, *space, **options),
    "barycenter": lambda a, b, *space, **options: dot.barycenter([a, b], *space, **options),
    "pairwise": lambda a, b, *space, **options: dot.pairwise(np.stack([a, b]), *space, **options),
    "nearest": lambda a, b, *space, **options: dot.nearest([a], *space, others=[b], k=1, **options),
}
COLOURS = RANDOM.integers(1, 255, (3, 9, 8, 3), dtype="uint8") // np.uint8([1, 2, 4]) + 1
COMPOSED, APART = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    ("array", "word"),
    [
        *((RANDOM.random(shape), "Cloud") for shape in [(50, 2), (12, 3), (400, 10), (60, 1)]),
        (COLOURS[0], "channels=-1"),
        (COLOURS[0] / 255, "channels=-1"),
        (np.dstack([COLOURS[0], COLOURS[0, ..., 0]]), "channels=-1"),
        (COLOURS[0].transpose(2, 0, 1), "channels=0"),
    ],
)
def test_a_doubtful_array_is_refused_unless_it_has_a_space(job, array, word):
    with pytest.raises(dot.InputError, match=f"{word}.*Grid"):
        JOBS[job](array, array[::-1], dry_run=True)
    assert JOBS[job](array, array[::-1], dot.Grid(array.shape), dry_run=True).solver


@pytest.mark.parametrize("shape", [(4, 2), (2, 50), (96, 32), (28, 28), (3, 3, 3), (20, 20, 5)])
def test_ordinary_thin_images_and_volumes_are_grids(shape):
    assert dot.transport(*np.ones((2, *shape))).cost == 0


def test_a_long_strip_in_a_picture_file_is_a_grid(tmp_path):
    Image.fromarray(RANDOM.integers(1, 255, (600, 6), dtype="uint8")).save(path := tmp_path / "strip.png")
    assert dot.transport(path, path).cost == 0


def test_the_command_names_its_flags(cli):
    np.save("x.npy", RANDOM.random((50, 2)))
    code, _, said = cli("transport", "x.npy", "x.npy")
    assert code == 2 and "--form cloud" in said
    assert cli("transport", "x.npy", "x.npy", "--spacing", 1)[0] == 0


def test_samples_of_two_sizes_are_refused_with_the_remedy():
    with pytest.raises(dot.InputError, match="Cloud"):
        dot.transport(RANDOM.random((50, 2)), RANDOM.random((60, 2)))


def shares_of(images):
    return images.sum(axis=(-3, -2)) / images.sum(axis=(-3, -2, -1))[..., None]


def test_each_channel_moves_by_itself_and_the_cost_is_their_mean_by_mass(tmp_path):
    a, b = COLOURS[:2]
    shares = shares_of(COLOURS[:2]).mean(axis=0)
    expected = shares @ [dot.transport(a[..., each], b[..., each]).cost for each in range(3)]
    result = dot.transport(a, b, channels=-1, store=tmp_path)
    assert result.converged and result.cost == pytest.approx(expected) == dot.open(tmp_path).cost
    assert dot.transport(*COLOURS[:2].transpose(0, 3, 1, 2), channels=0).cost == pytest.approx(expected)
    named = (xr.DataArray(each, dims=("y", "x", "band")) for each in (a, b))
    assert dot.transport(*named, channels="band").cost == pytest.approx(expected)
    plan = result.plan.compute()
    np.testing.assert_allclose(plan, result.sparse_plan.toarray())
    np.testing.assert_allclose(plan.sum(axis=1).reshape(a.shape), a / a.sum(axis=(0, 1)) * shares)
    np.testing.assert_allclose(result.apply(b).ravel(), plan @ b.ravel())
    assert result.potentials[0].shape == a.shape and result.plot().axes


def test_a_barycenter_in_colour_resumes_and_is_drawn(tmp_path):
    weights = np.array([0.5, 0.3, 0.2])
    options = {"channels": -1, "weights": weights, "store": tmp_path / "out"}
    with pytest.warns(dot.ConvergenceWarning) as caught:
        dot.barycenter(COLOURS, max_iter=2, **options)
    assert len(caught) == 1 and not dot.open(tmp_path / "out").converged
    result = dot.barycenter(COLOURS, **options)
    each = [dot.barycenter(COLOURS[..., channel], weights=weights).barycenter for channel in range(3)]
    np.testing.assert_allclose(result.barycenter, np.dstack(each) * (weights @ shares_of(COLOURS)), atol=1e-5)
    assert result.cost == pytest.approx(weights @ result.costs) and result.potentials.shape == COLOURS.shape
    assert result.to_xarray().barycenter.dims[-1] == "channel" and result.plot().axes
    result.export(tmp_path / "mean.png")
    assert Image.open(tmp_path / "mean.png").mode == "RGB"
    assert dot.barycenter(COLOURS, channels=-1, weights=weights, init=result).iterations < result.iterations


def test_pairs_and_neighbours_in_colour(tmp_path, client):
    expected = np.array([[dot.transport(a, b, channels=-1).cost for b in COLOURS] for a in COLOURS])
    np.testing.assert_allclose(dot.pairwise(COLOURS, channels=-1, client=client).cost, expected)
    dot.nearest(COLOURS, k=1, channels=-1, store=tmp_path)
    assert dot.open(tmp_path).indices[:, 0].tolist() == np.argsort(expected)[:, 1].tolist()


def test_pictures_in_files_are_read_in_colour_for_channels(cli):
    for name, pixels in zip("ab", COLOURS, strict=False):
        Image.fromarray(pixels).save(f"{name}.png")
    expected = dot.transport(*COLOURS[:2], channels=-1).cost
    assert dot.transport("a.png", "b.png", channels=-1).cost == pytest.approx(expected)
    assert cli("barycenter", "a.png", "b.png", "--channels", -1, "--resize", 6, "--export", "mean.npy")[0] == 0
    assert np.load("mean.npy").shape == (6, 6, 3)


def test_a_channel_may_be_empty_in_all_measures_but_not_in_some():
    a, b = COLOURS[:2] * [1, 0, 1]
    assert dot.transport(a, b, channels=-1).cost == pytest.approx(
        dot.transport(a[..., ::2], b[..., ::2], channels=2).cost
    )
    with pytest.raises(dot.InputError, match="Channel 1 of measure 0"):
        dot.transport(a, COLOURS[1], channels=-1)
    with pytest.raises(dot.InputError, match="no axis 3"):
        dot.transport(a, b, channels=3)


def test_one_name_in_two_encodings_is_one_name(tmp_path):
    names = [COMPOSED, APART, "cafe", "tea"]
    (tmp_path / "t.csv").write_text(f"{APART},x,y\n" + "".join(f"{name},1,2\n" for name in names), "utf-8")
    found = dot.read(tmp_path / "t.csv", group=COMPOSED)
    assert found.labels == [COMPOSED, "cafe", "tea"] and len(found.load()[0].points) == 2
    assert "kept apart" in found.notes[0]
    assert dot.transport(pd.Series({COMPOSED: 1, "tea": 3}), pd.Series({"tea": 3, APART: 1})).cost == 0


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Name,a,b,c,Remarks\nx,1,2,3,fine\ny,4,5,6,seen twice\n", "'Remarks') skipped"),
        ("Name,a,b,c,Remarks\nx,1,2,3,\ny,4,5,6,2nd try of the day\n", "'Remarks') skipped"),
        ("Name,a,b,c,Comment\nx,1,2,3,\ny,4,5,6,\n", "'Comment') skipped"),
        ("Name,Colour,a,b,c\nx,red,1,2,3\ny,blue,4,5,6\n", "'Colour') skipped"),
        ("Name,a,b,c\n-,-,-,-\nx,1,2,3\ny,4,5,6\n", "units skipped"),
        ("Name,a,b,c\n,-,-,-\nx,1,2,3\ny,4,5,6\n", "units skipped"),
        ("Name,a,b,c\n\u2013,mg,\u2013,mg\nx,1,2,3\ny,4,5,6\n", "units skipped"),
        ("Name,a,b,c,Remarks\n-,-,-,-,-\nx,1,2,3,ok\ny,4,5,6,ok\n", "units skipped"),
    ],
)
def test_remarks_and_dashes_for_units_are_skipped_with_a_note(tmp_path, text, note):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    found = dot.read(tmp_path / "t.csv")
    assert found.load().tolist() == [[1, 2, 3], [4, 5, 6]] and found.labels == ["x", "y"]
    assert note in found.notes[0]


@pytest.mark.parametrize("text", ["Name,a,b\nx,1,2 kg\ny,4,5 kg\n", "Name,a,b\nw,-,-\nx,1,2\ny,4,5\n"])
def test_faulty_numbers_are_still_refused(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(dot.InputError, match="not a number"):
        dot.read(tmp_path / "t.csv")
