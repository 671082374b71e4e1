"""The chain's steps on made-up scenes, where the right answer is known."""

import shutil

import numpy as np
import pytest

import tilestream
from tests import oracle
from tests.recipes import standard_chain as chain
from tests.scenes import CLEAR, CLOUD, SHADOW, flagged, geotiff, image, kelvin, scene
from tilestream import InputError


def standard(source, outputs, tile=None, **settings):
    options = {"recipe": "landsat-standard", "outputs": outputs, "tile": tile}
    return tilestream.compute(source, settings={"masks": "qa", **settings}, **options)


def sunlit(elevation, azimuth, sensor="landsat-7", **bands):
    return scene(sensor, **bands).assign_attrs(sun_elevation=elevation, sun_azimuth=azimuth)


def test_the_sources_own_dark_object_and_reflectance():
    """Palomo 2012: ETM+ p201 r032, whose darkest count of band 4 is 12."""
    gain, per_radiance = (241.1 + 5.1) / 254, np.pi * 1.010025 / (1044 * np.cos(0.5993386492))
    about = {"scale_factor": gain * per_radiance, "add_offset": (-5.1 - gain) * per_radiance}
    got = standard(scene("landsat-7", nir=image(np.uint8([100, 12]), **about)), "reflectance_nir")
    np.testing.assert_allclose(got.reflectance_nir[0], [0.345025, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "darkest"), [({}, 3), ({"dark_share": 5}, 9), ({"dark_pixels": 200}, 20)]
)
def test_the_dark_object_by_share_or_by_count_in_the_centre(settings, darkest):
    counts = np.full((60, 60), 90, "u1")
    counts[0, 0], counts[1:6], counts[20:24, 20:40], counts[30:38, 15:45] = 3, 9, 12, 20
    source = scene("landsat-7", nir=image(counts, scale_factor=0.004, add_offset=-0.01))
    found = standard(source, "reflectance_nir", **settings).attrs["tilestream"]["statistics"]
    assert found["dark_nir"] == pytest.approx(0.004 * darkest - 0.01)


def test_old_products_are_recalibrated(data, tmp_path):
    mtl = data.scene("landsat5-para-dem/*MTL.txt")
    outputs, old = "toa_blue,toa_nir,radiance_tir1", {"recalibration": "old_product"}
    plain, year = chain.Chain(mtl), 1988 + 226 / 366
    got = standard(mtl, outputs, **old)
    for role, curve in (
        ("blue", 0.2901 * np.exp(-0.1399 * (year - 1984.2082)) + 1.209),
        ("nir", 1.082),
    ):
        band = plain.numbers[role]
        gain = 254 / (
            plain[f"RADIANCE_MAXIMUM_BAND_{band}"] - plain[f"RADIANCE_MINIMUM_BAND_{band}"]
        )
        np.testing.assert_allclose(got[f"toa_{role}"], plain.toa[role] * gain / curve, atol=1e-6)
    np.testing.assert_allclose(got.radiance_tir1, plain.radiance(6), atol=1e-5)

    later = shutil.copytree(mtl.parent, tmp_path / "later", copy_function=shutil.copyfile)
    (later / mtl.name).write_bytes(mtl.read_bytes().replace(b"1988-08-14", b"1999-04-02"))
    got = standard(later / mtl.name, outputs, **old)
    np.testing.assert_allclose(got.radiance_tir1, plain.radiance(6) + 0.092, atol=1e-5)
    with pytest.raises(InputError, match="recalibration has no coefficients.*landsat-7"):
        standard(scene("landsat-7", nir=[0.3]), "toa_nir", **old)


def test_mss_is_read_and_recalibrated(data, tmp_path):
    mtl = shutil.copyfile(
        data / "landsat-metadata/mtl/LM50490251987214PAC00_MTL.txt",
        tmp_path / "LM50490251987214PAC00_MTL.txt",
    )
    for band in "1234":
        geotiff(tmp_path / f"LM50490251987214PAC00_B{band}.TIF", np.uint8([[60]]))
    got = standard(mtl, "toa_green,toa_nir", recalibration="old_product")
    about = oracle.Landsat(mtl)
    distance = 1 + 0.01674 * np.sin(2 * np.pi * (214 - 93.5) / 365)
    per_radiance = np.pi * distance**2 / np.sin(np.radians(about["SUN_ELEVATION"]))
    for role, band, sunlight, factor in (("green", 1, 1824, 0.81), ("nir", 4, 853.4, 0.98)):
        np.testing.assert_allclose(
            got[f"toa_{role}"], about.radiance(band) * per_radiance / sunlight * factor, rtol=1e-5
        )


def plane(slope, aspect, shape=(6, 7), pixel=30, **place):
    """Heights that fall towards `aspect`."""
    down, east = (np.mgrid[: shape[0], : shape[1]] + 0.5) * pixel
    fall = east * np.sin(np.radians(aspect)) - down * np.cos(np.radians(aspect))
    return image(1000 - np.tan(np.radians(slope)) * fall, pixel=(pixel, -pixel), **place)


@pytest.mark.parametrize(
    ("slope", "aspect", "settings", "expected"),
    [
        (20, 140, {}, 0.255693),
        (20, 320, {}, 0.424868),
        (25, 320, {"darken_dim_slopes": 1}, 0.247713),
        (25, 320, {}, 0.3),
    ],
)
def test_the_sheets_cosine_corrections(slope, aspect, settings, expected):
    sun = 90 - np.degrees(0.5993386492), np.degrees(2.4197938780)
    source = sunlit(*sun, nir=image(np.full((6, 7), 0.3, "f4"), west=499895))
    dem = plane(slope, aspect, west=499895)
    got = standard(
        source,
        "reflectance_nir,quality",
        dem=dem,
        topography="cosine",
        atmosphere="corrected",
        **settings,
    )
    np.testing.assert_allclose(got.reflectance_nir, expected, atol=1e-5)  # at the edges too
    assert flagged(got, "terrain_uncorrected").all() == (slope == 25)


@pytest.mark.parametrize(("pixel", "method"), [(7, "plane"), (90, "neighbours")])
def test_a_finer_dem_gives_a_plane_and_a_coarser_one_is_interpolated(pixel, method):
    source = sunlit(50, 140, nir=np.full((6, 7), 0.3))
    dem = plane(17, 235, (900 // pixel,) * 2, pixel, west=399700, north=5600300)
    noisy = dem + np.random.default_rng(0).normal(0, 0.01, dem.shape)
    got = standard(source, "slope,aspect", dem=noisy)
    assert got.attrs["tilestream"]["choices"]["gradient"] == method
    np.testing.assert_allclose(got.slope, 17, atol=0.1)
    np.testing.assert_allclose(got.aspect, 235, atol=0.3)


def test_slopes_are_in_metres_on_a_grid_in_degrees():
    place = {"crs": "EPSG:4326", "west": 10, "north": 60.003, "pixel": (0.001, -0.001)}
    dem = image(np.tile(np.arange(7) * 55.8, (6, 1)), **place)  # a column is 55.8 m here
    got = standard(
        sunlit(50, 140, nir=image(np.full((6, 7), 0.3), **place)), "slope,aspect", dem=dem
    )
    np.testing.assert_allclose(
        [got.slope, got.aspect], np.reshape([45, 270], (2, 1, 1)) + 0 * dem.values, atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("azimuth", [20, 100, 215, 290])
def test_a_low_sun_casts_shadows_over_many_tiles(azimuth):
    shape, random = (700, 760), np.random.default_rng(azimuth)
    cloud = random.random(shape) < 3e-5
    cloud[350, 380] = True
    bt = random.uniform(230, 285, shape)
    bt[350, 380] = 210
    bands = {"green": 0.05, "nir": 0.3, "swir1": 0.09}
    bands = {role: image(np.full(shape, v, "f4"), west=488600) for role, v in bands.items()}
    source = sunlit(21, azimuth, **bands, tir1=image(bt.astype("f4"), west=488600, units="K"))
    settings = {"cloud": image(cloud, west=488600)}
    got = tilestream.compute(source, recipe="masks", settings=settings, tile=200)
    zone = chain.shadow_zone(cloud, bt, 21, azimuth)
    assert (zone & ~cloud).sum() > 1000
    np.testing.assert_array_equal(flagged(got, "shadow"), zone & ~cloud)
    np.testing.assert_array_equal(got.shadow_level, np.select([cloud, zone], [5, 2], 4))


@pytest.mark.parametrize(
    ("day", "north", "cloudy"),
    [("07-15", 5600000, 1), ("01-15", 5600000, 0), ("07-15", -4000000, 0)],
)
def test_clouds_are_cold_for_the_season_and_come_in_groups(day, north, cloudy):
    bright = np.random.default_rng(0).random((40, 50)) < 0.2
    values = {"blue": 0.1 + 0.1 * bright, "green": 0.1, "nir": 0.3, "swir1": 0.3, "tir1": 280}
    bands = {
        r: image(np.float32(v + 0 * bright), north=north, units="K" if r == "tir1" else "1")
        for r, v in values.items()
    }
    source = scene("landsat-7", **bands).assign_attrs(datetime=f"2020-{day}")
    got = tilestream.compute(
        source, recipe="masks", outputs="cloud,quality", settings={"reference": 0.1}, tile=8
    )
    assert 0 < chain.large_groups(bright).sum() < bright.sum()
    np.testing.assert_array_equal(flagged(got, "cloud"), chain.large_groups(bright) & bool(cloudy))


def test_water_only_where_the_map_allows_it():
    source = scene(green=[0.05] * 3, nir=[0.05] * 3, swir1=[0.02] * 3)
    settings = {"water_map": image(np.float32([1, 0, np.nan]))}
    got = tilestream.compute(source, recipe="masks", outputs="water,quality", settings=settings)
    assert flagged(got, "water").tolist() == [[True, False, False]]


def test_gaps_in_water_vapour_are_filled():
    rows, cols = np.mgrid[:20, :24]
    smooth = 1 + 0.03 * rows + 0.02 * cols
    holed = smooth.copy()
    holed[6:11, 8:13], holed[15, 3], holed[2, 20] = np.nan, -0.5, 12
    source = scene("landsat-7", tir1=kelvin(np.full((200, 240), 300)))
    whole, got, tiled = (
        standard(
            source,
            "water_vapour,quality",
            tile,
            water_vapour=image(v, pixel=(300, -300), units="g/cm2"),
        )
        for v, tile in ((smooth, None), (holed, None), (holed, 50))
    )
    gaps = np.kron(holed != smooth, np.ones((10, 10), bool))
    np.testing.assert_array_equal(flagged(got, "water_vapour_assumed"), gaps)
    np.testing.assert_allclose(got.water_vapour, whole.water_vapour, atol=0.06)
    assert tiled.equals(got)


def test_avhrr_vapour_ignores_clouds_and_their_rims_and_is_filled_under_them():
    contrast = np.random.default_rng(0).normal(0, 3, (50, 70))
    cloud, rim = np.zeros((2, 50, 70), bool)
    cloud[15:35, 25:50], rim[14:36, 24:51] = True, True
    source = scene(
        "noaa-14",
        tir1=kelvin(300 + contrast - 30 * rim),
        tir2=kelvin(298 + 0.9 * contrast - 10 * rim),
    )
    settings = {"water_vapour_method": "log_covariance", "view_zenith": 0, "cloud": image(cloud)}
    got = tilestream.compute(source, outputs="water_vapour,quality", settings=settings)
    x = np.log(0.9)
    np.testing.assert_allclose(
        got.water_vapour.values[~cloud], 0.08 - 14.15 * x - 13.17 * x**2, atol=1e-3
    )
    assert flagged(got, "water_vapour_assumed")[rim & ~cloud].all()


def test_where_a_test_cannot_be_made_the_qa_bands_flags_stand():
    shape = (8, 12)
    qa, reference = np.full(shape, CLEAR, "u2"), np.full(shape, 0.1, "f4")
    qa[2], qa[5], reference[:, 6:] = CLOUD, SHADOW, np.nan
    bands = {role: np.full(shape, 0.3) for role in ("green", "nir", "swir1")}
    bands |= {"blue": np.full(shape, 0.1), "tir1": kelvin(np.full(shape, 280))}
    source = sunlit(50, 140, **bands, qa=image(qa, flag_scheme="landsat-c2"))
    got = tilestream.compute(source, recipe="masks", settings={"reference": image(reference)})
    for flag, word in (("cloud", CLOUD), ("shadow", SHADOW)):
        np.testing.assert_array_equal(flagged(got, flag), (qa == word) & np.isnan(reference))


def test_level_2_gains_alone_say_that_a_scene_is_corrected():
    red = image(np.uint16([10000, 20000]), scale_factor=2.75e-5, add_offset=-0.2)
    got = standard(scene(red=red), "reflectance_red")
    np.testing.assert_allclose(got.reflectance_red[0], [0.075, 0.35], atol=1e-6)
