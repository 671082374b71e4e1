"""Scenes in zip files, and rasters as GRIB, VRTs, SRTM files and tiles."""

import random
import re
import shutil
import zipfile
from contextlib import ExitStack, suppress

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT

from tests.io.readers import granules
from tests.servers import http
from tilestream import InputError
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.io.settings import parse_setting
from tilestream.io.storage.allowed_roots import OutsideError, confined
from tilestream.model.setting import FileRef

COLOMBIA = "landsat-c2-l2/LC08_L2SP_008059_20191201_20200825_02_T1"
HEIGHTS = np.arange(48, dtype="i2").reshape(4, 12)
WITH_GAP = np.where((np.arange(12) // 4) == 1, np.nan, HEIGHTS)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def tif(path, values, col=0.0, crs="EPSG:32618"):
    path.parent.mkdir(exist_ok=True)
    transform = Affine(30, 0, 500000 + 30 * col, 0, -30, 4500000)
    height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, transform, values.dtype) as file:
        file.write(values, 1)
    return path


def vrt(path, sources, width=4, band=""):
    text = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        f'<SrcRect xOff="0" yOff="0" xSize="{width}" ySize="4"/>'
        f'<DstRect xOff="{col}" yOff="0" xSize="{width}" ySize="4"/></SimpleSource>'
        for name, col in sources.items()
    )
    path.write_text(
        '<VRTDataset rasterXSize="12" rasterYSize="4"><SRS>EPSG:32618</SRS>'
        "<GeoTransform>500000,30,0,4500000,0,-30</GeoTransform>"
        f'<VRTRasterBand dataType="Int32" band="1" {band}>{text}</VRTRasterBand></VRTDataset>'
    )
    return path


@pytest.fixture
def tiles(tmp_path):
    tif(tmp_path / "dem/west.tif", HEIGHTS[:, :4])
    tif(tmp_path / "dem/east.tif", HEIGHTS[:, 8:], col=8)
    vrt(tmp_path / "dem/all.vrt", {"west.tif": 0, "east.tif": 8})
    vrt(tmp_path / "dem/outer.vrt", {"all.vrt": 0}, width=12)
    return tmp_path / "dem"


def values(band):
    return band.values(band.grid.window)


def assert_same_scene(found, right):
    assert (found.id, found.sensor, found.datetime) == (right.id, right.sensor, right.datetime)
    assert found.bands.keys() == right.bands.keys()
    for role, band in right.bands.items():
        np.testing.assert_array_equal(values(found.bands[role]), values(band))


@pytest.mark.parametrize("is_flat", [True, False])
def test_a_zipped_download_equals_its_folder(data, tmp_path, stack, is_flat):
    folder = data / COLOMBIA
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for path in folder.iterdir():
            archive.write(path, path.name if is_flat else f"{folder.name}/{path.name}")
            archive.writestr(f"__MACOSX/._{path.name}", "")
    right = open_scene(folder, stack)
    with confined([tmp_path, folder]):
        assert_same_scene(open_scene(tmp_path / "a.zip", stack), right)


def test_a_zipped_sen3_equals_its_folder(tmp_path, stack):
    folder = granules.sen3(tmp_path)
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path, folder.name)
    right = open_scene(folder, stack)
    with confined([tmp_path, folder]):
        assert_same_scene(open_scene(archive, stack), right)


def test_zipped_geotiffs_open_at_a_url(tmp_path, stack):
    tif(tmp_path / "s/red.tif", np.full((4, 4), 0.25, "f4"))
    tif(tmp_path / "s/nir.tif", np.full((4, 4), 0.5, "f4"))
    shutil.make_archive(tmp_path / "field", "zip", tmp_path, "s")
    with http(tmp_path) as web:
        scene = open_scene(f"{web.url}/field.zip", stack)
    assert scene.id == "field" and (values(scene.bands["nir"]) == 0.5).all()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a.tar.gz"], "another archive, a.tar.gz"),
        (["notes.pdf"], "holds no Landsat scene"),
        (["a/red.tif", "b/red.tif"], "red.tif twice"),
        ([f"{number}.tif" for number in range(1001)], "over 1000 members"),
        (["locked.tif"], "is encrypted"),
        (["huge.tif"], "over 16 GiB"),
    ],
)
def test_a_zip_file_is_refused_for_the_true_cause(tmp_path, stack, names, message):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in names:
            archive.writestr(name, "")
        if names == ["locked.tif"]:
            archive.filelist[0].flag_bits |= 1
        if names == ["huge.tif"]:
            archive.filelist[0].file_size = 17 << 30
    with pytest.raises(InputError, match=message):
        open_scene(tmp_path / "a.zip", stack)


@pytest.mark.parametrize("name", ["", "*.tif", "*", "[ew]*.tif", "all.vrt", "outer.vrt"])
def test_tiles_are_one_raster_with_gaps_that_changes_with_a_tile(tiles, stack, name):
    with confined([tiles]):
        band = open_raster("dem", str(tiles / name), stack)
        np.testing.assert_array_equal(values(band), WITH_GAP)
    assert tuple(band.grid.transform) == (30, 0, 500000, 0, -30, 4500000)
    before = band.raster.identity()
    tif(tiles / "east.tif", HEIGHTS[:, 8:].astype("i4"), col=8)
    assert open_raster("dem", str(tiles / name), stack).raster.identity() != before


def test_a_glob_that_matches_is_a_file_setting(tiles):
    assert isinstance(parse_setting("dem", "dem/*", tiles.parent), FileRef)
    assert not isinstance(parse_setting("dem", "a/b*c", tiles.parent), FileRef)


@pytest.mark.parametrize(
    ("place", "message"),
    [({"col": 4.5}, "line up"), ({"crs": "EPSG:32619"}, "another CRS"), ({}, "same ground")],
)
def test_files_that_are_not_tiles_are_refused(tiles, stack, place, message):
    tif(tiles / "other.tif", HEIGHTS[:, :4], **place)
    with pytest.raises(InputError, match=message):
        open_raster("dem", tiles, stack)


def test_vrts_and_globs_stay_within_the_roots(tiles, stack):
    outside = tif(tiles.parent / "outside.tif", HEIGHTS[:, :4], col=4)
    (tiles / "link.tif").symlink_to(outside)
    sources = [tiles, tiles / "*.tif", tiles / "../*.tif"]
    for number, name in enumerate([outside, "../outside.tif", "link.tif", "0.vrt"]):
        sources.append(vrt(tiles / f"{number}.vrt", {name: 0}))
    for kind in ("VRTRawRasterBand", "VRTDerivedRasterBand"):
        sources.append(vrt(tiles / f"{kind}.vrt", {"west.tif": 0}, band=f'subClass="{kind}"'))
    for source in sources:
        with confined([tiles]), pytest.raises(OutsideError):
            open_raster("dem", source, stack)
    for name, message in [("/vsimem/a.tif", "not a plain path"), ("a.vrt", "names itself")]:
        with pytest.raises(InputError, match=message):
            open_raster("dem", vrt(tiles / "a.vrt", {name: 0}), stack)


def test_a_warped_vrt_is_left_to_gdal(tiles, stack):
    with rasterio.open(tiles / "west.tif") as file, WarpedVRT(file, crs="EPSG:4326") as warped:
        rasterio.shutil.copy(warped, tiles / "warped.vrt", driver="VRT")
        right = warped.read(1)
    np.testing.assert_array_equal(values(open_raster("dem", tiles / "warped.vrt", stack)), right)


def test_an_srtm_tile_is_placed_by_its_name(tmp_path, stack):
    heights = np.full((1201, 1201), 300, ">i2")
    heights[0, 0] = -32768
    heights.tofile(tmp_path / "N40W074.hgt")
    with zipfile.ZipFile(tmp_path / "a.hgt.zip", "w") as archive:
        archive.write(tmp_path / "N40W074.hgt", "N40W074.hgt")
    for name in ("N40W074.hgt", "a.hgt.zip"):
        band = open_raster("dem", tmp_path / name, stack)
        np.testing.assert_allclose(band.grid.locate(0.5, 0.5), (-74, 41))
        np.testing.assert_array_equal(values(band)[0, :2], [np.nan, 300])


def test_grib_temperatures_stay_in_kelvin(data, stack):
    surface = data / "reanalysis/20200620_LEVEL2_ECMWF_ERA5.grib"
    levels = data / "reanalysis/ERA5_N30_N40_E120_E140_20101017_14.grb"
    for source in (f"{surface},band=6", f"{levels},band=110"):  # at 2 m, and at 1000 hPa
        band = open_raster("air_temperature", source, stack)
        assert band.units == "K" and 275 < values(band).mean() < 300
    with pytest.raises(InputError, match=r"792 messages .* 6 2T, .*,band=N$"):
        open_raster("air_temperature", surface, stack)


def test_changed_vrts_and_zip_files_are_read_or_refused(tiles):
    chance = random.Random(0)
    words = re.split(r'([<>",])', (tiles / "all.vrt").read_text())
    shutil.make_archive(tiles.parent / "a", "zip", tiles)
    sound_zip = (tiles.parent / "a.zip").read_bytes()
    for _ in range(150):
        changed = list(words)
        changed[chance.randrange(len(words))] = chance.choice(["", "-1", "nan", "1e99", "9", "x"])
        (tiles / "b.vrt").write_text("".join(changed))
        content = bytearray(sound_zip)
        content[chance.randrange(len(content))] = chance.randrange(256)
        (tiles / "b.zip").write_bytes(content)
        for name in ("b.vrt", "b.zip"):
            with confined([tiles]), ExitStack() as stack, suppress(InputError):
                open_raster("dem", tiles / name, stack).sample()
