import numpy as np
import pytest

import tilestream
from tests.scenes import VAPOUR, geotiff, image, kelvin, landsat, recipe, scene
from tilestream import InputError, TilestreamWarning
from tilestream.model.recipe import recipe_path


def lst(**settings):
    return tilestream.compute(landsat(), outputs="lst", settings=settings).lst.values


def test_only_what_the_outputs_need_is_planned():
    text = tilestream.explain(landsat(), outputs="ndvi")
    assert "unpack > mask > ndvi > pack" in text and ": qa, red, nir\n" in text


def test_another_scene_or_setting_compiles_nothing():
    other = landsat((33, 700), seed=5, crs="EPSG:32611").assign_attrs(sensor="landsat-9")
    other["red"].attrs["scale_factor"] = 2.6e-5
    settings = {"water_vapour": 0.7, "ndvi_soil": 0.1, "mask": "cloud,water"}
    second = tilestream.explain(other, source=True, settings=settings, tile=100)
    assert tilestream.explain(landsat(), source=True, settings=VAPOUR) == second


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"water_vapor": 2}, "did you mean 'water_vapour'"),
        ({"water_vapour": "25"}, "water_vapour=25 is outside 0-8 g/cm2; divide kg/m2 by 10"),
        ({"water_vapour": "2,5"}, "use a decimal point"),
        ({"water_vapour": "nan"}, "not a finite number"),
        ({"water_vapour": "2 furlongs"}, "not a number in g/cm2"),
        ({"water_vapour": "tcwv.tif"}, "tcwv.tif does not exist"),
        ({"method": "splitwindow"}, "did you mean 'split_window'"),
        ({"method": "radiative_transfer"}, "--set transmittance_tir1="),
        ({"ndvi_soil": "bare"}, "not a number"),
        ({"emissivity": 98}, "outside 0.5-1"),
        ({"emissivity_tir1": 0.98}, "needs emissivity_tir2"),
        ({"mask": "clouds"}, "did you mean 'cloud'"),
        ({"split_window_coefficients": "modis"}, "unknown split_window_coefficients"),
        ({"window_spacing": 0}, "outside 1-100"),
    ],
)
def test_a_faulty_setting_names_its_cause(settings, message):
    with pytest.raises(InputError, match=message):
        lst(**settings)


def test_a_setting_without_effect_is_reported():
    with pytest.warns(TilestreamWarning, match="transmittance_tir1 has no effect"):
        lst(transmittance_tir1=0.8, **VAPOUR)


def test_water_vapour_in_kg_per_m2_is_converted_only_if_it_says_so(tmp_path):
    coarse = {"crs": "EPSG:4326", "transform": (0.5, 0, 12, 0, -0.5, 52)}
    values = np.full((6, 6), 20.0)
    stated = geotiff(tmp_path / "a.tif", values, units=["kg m**-2"], **coarse)
    silent = geotiff(tmp_path / "b.tif", values, **coarse)
    for given in ("20 kg/m2", stated, f"{silent},units=mm"):
        np.testing.assert_allclose(lst(water_vapour=given), lst(water_vapour=2), atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="states no units.*divide kg/m2 by 10"):
        lst(water_vapour=silent)


def test_a_constant_with_units_does_not_suit_an_option_that_needs_a_raster():
    options = {"recipe": "landsat-standard", "outputs": "water_vapour"}
    text = tilestream.explain(landsat(), settings={"water_vapour": "20 kg/m2"}, **options)
    assert "vapour_gaps=left" in text


def test_thermal_bands_say_what_they_hold():
    with pytest.raises(InputError, match="a brightness temperature needs the units K"):
        tilestream.compute(scene(tir1=[300]), outputs="bt_tir1")
    celsius = scene(tir1=kelvin([26.85]).assign_attrs(units="degC"))
    assert tilestream.compute(celsius, outputs="bt_tir1").bt_tir1 == pytest.approx(300)


def test_thermal_bands_are_chosen_by_wavelength_not_by_role(tmp_path):
    lengths = {"tir1": (8.6, 250), "tir2": (10.9, 300), "tir3": (12.0, 298)}
    source = scene(
        "other", **{r: kelvin([t]).assign_attrs(wavelength=w) for r, (w, t) in lengths.items()}
    )
    (tmp_path / "c.toml").write_text(
        '[a]\ncitation = "mine"\nvalues = {c0=0, c1=2, c2=0, c3=0, c4=0, c5=0, c6=0}'
    )
    settings = {"emissivity": 1, **VAPOUR}
    with pytest.raises(InputError, match="no coefficients"):
        tilestream.compute(source, outputs="lst", settings=settings)
    settings["split_window_coefficients"] = tmp_path / "c.toml"
    assert tilestream.compute(source, outputs="lst", settings=settings).lst == 304


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ('kernel = "ndvi"\ntakes.red = "ndvi"', "goes in a circle"),
        ('kernel = "ndvi"\ntakes.rde = "red"', "did you mean 'red'"),
        ('kernel = "ndiv"', "did you mean 'ndvi'"),
        (
            (
                'kernel = "vegetation_cover"\ntakes = {ndvi = "red", ndvi_soil = '
                '"nir"}\ngives.pv = "ndvi"'
            ),
            "must be a constant",
        ),
    ],
)
def test_faulty_wiring_is_refused(tmp_path, steps, message):
    with pytest.raises(InputError, match=message):
        tilestream.compute(landsat(), recipe=recipe(tmp_path, ["ndvi"], f"[[steps]]\n{steps}"))


def test_a_plan_that_cannot_fit_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match="memory=1 KiB is too small"):
        tilestream.run(landsat(), tmp_path / "out.zarr", memory="1KiB")
    assert not list(tmp_path.iterdir())


def test_counts_are_not_taken_for_reflectance_or_emissivity():
    with pytest.raises(InputError, match="red: .* counts need their scale"):
        tilestream.compute(scene(red=[9000, 9100], nir=[20000, 21000]), outputs="ndvi")
    with pytest.raises(InputError, match="emissivity: .* counts need their scale"):
        lst(emissivity=image(np.full((90, 140), 9800, "i2")))


def test_a_raster_that_misses_the_scene_is_refused():
    with pytest.raises(InputError, match="does not overlap the scene"):
        lst(water_vapour=image(np.ones((3, 3)), west=900000))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('units = "g/cm2"', 'units = "kg/m2"', "must be in g/cm2, but is given a value in kg/m2"),
        ('takes.bt_i = "bt_', 'takes.bt_i = "radiance_', "must be in K"),
        ('kernel = "ndvi"', 'kernel = "ndvi"\n[[steps]]\nkernel = "ndvi"', "two steps give ndvi"),
    ],
)
def test_an_edit_that_would_mislead_is_refused(tmp_path, old, new, message):
    (tmp_path / "r.toml").write_text(recipe_path("lst").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        tilestream.compute(landsat(), recipe=tmp_path / "r.toml", settings=VAPOUR)


def test_an_empty_selection_says_so():
    with pytest.raises(InputError, match="is empty"):
        tilestream.compute(landsat().sel(y=slice(0, 1)))
