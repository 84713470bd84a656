import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

import dot

GREY = np.random.default_rng(0).integers(0, 256, (6, 9), dtype=np.uint8)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("grey.png", lambda path: Image.fromarray(GREY).save(path)),
        ("deep.png", lambda path: Image.fromarray(GREY.astype(np.uint16) * 257).save(path)),
        ("deep.tif", lambda path: tifffile.imwrite(path, (GREY.astype(np.uint16) * 257).astype(">u2"))),
        ("double.tiff", lambda path: tifffile.imwrite(path, GREY / 255)),
        ("rgb.PNG", lambda path: Image.fromarray(GREY).convert("RGB").save(path)),
        ("palette.png", lambda path: Image.fromarray(GREY).quantize(256).save(path)),
        ("alpha.png", lambda path: Image.fromarray(np.dstack([np.full((6, 9, 3), 255, np.uint8), GREY])).save(path)),
        ("grey-alpha.png", lambda path: Image.fromarray(np.dstack([np.full((6, 9), 255, np.uint8), GREY])).save(path)),
    ],
)
def test_every_kind_of_pixel_gives_the_same_masses(name, save, tmp_path):
    save(tmp_path / name)
    np.testing.assert_allclose(dot.read(tmp_path / name).load(), [GREY / 255], atol=1e-12)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_exif_rotation(name, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(tmp_path / name, exif=exif, **({"quality": 100} if name == "a.jpg" else {}))
    found = dot.read(tmp_path / name)
    assert "(6, 9)" in repr(found)
    np.testing.assert_allclose(found.load()[0], GREY / 255, atol=0.01)


def test_pages_are_measures_or_one_volume(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([GREY, GREY // 2, GREY]), photometric="minisblack")
    np.testing.assert_allclose(dot.read(tmp_path / "stack.tif").load()[1], GREY // 2 / 255)
    assert dot.read(tmp_path / "stack.tif", form="single").load().shape == (1, 3, 6, 9)


def test_a_folder_as_people_keep_it(tmp_path):
    folder = tmp_path / "scans [old]"
    (folder / "more").mkdir(parents=True)
    for name in ("scan10.PNG", "Scan2.png", "scan1.Tif"):
        Image.fromarray(GREY).save(folder / name)
    for name in (".DS_Store", "._scan1.png", "Thumbs.db", "README.txt", "labels.csv"):
        (folder / name).write_text("stray")
    found = dot.read(folder)
    assert found.labels == ["scan1", "Scan2", "scan10"] and "Skipped 4" in found.notes[-1]
    assert dot.read(tmp_path / "scans*" / "*.png").labels == ["Scan2", "scan10"]
    Image.fromarray(GREY[:5]).save(folder / "a-first.png")
    with pytest.raises(dot.InputError, match=r"a-first\.png has shape \(5, 9\).*--resize"):
        dot.read(folder)
    assert dot.read(folder, resize=(4, 3)).load().shape == (4, 4, 3)


def test_an_empty_image_is_named(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    Image.fromarray(GREY * 0).save(tmp_path / "blank.png")
    with pytest.raises(dot.InputError, match=r"no mass in measure 1 \('blank'\)"):
        dot.barycenter(tmp_path)


def test_dark_ink_on_white_gets_a_hint(tmp_path):
    ink = np.pad(GREY, 2)
    Image.fromarray(255 - ink).save(tmp_path / "scan.png")
    assert "--invert" in dot.read(tmp_path).notes[-1]
    inverted = dot.read(tmp_path, invert=True)
    np.testing.assert_allclose(inverted.load()[0], ink / 255)
    Image.fromarray(ink).save(tmp_path / "scan.png")
    assert "--invert" not in " ".join(inverted.notes + dot.read(tmp_path).notes)


@pytest.mark.parametrize("side", [12_000, 10**6])
def test_a_header_that_claims_an_enormous_image(side, tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "a.png")
    data = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(dot.InputError, match="Too large"):
        dot.read(path)
