import numpy as np
import pytest
import spyndex

import tilestream
from tests.io.readers.modis_files import BANDS, CLEAR_LAND, daily
from tests.scenes import flagged, image, scene
from tilestream import InputError

# Ours, and spyndex's name where it defines the same. Its GVMI takes swir2, its ARVI subtracts the
# other way, and its BAIM and MSR are bracketed otherwise.
INDICES = {
    **{name: name.upper() for name in ("ndvi", "dvi", "evi", "ndmi", "msi", "wdvi", "savi")},
    **{name: name.upper() for name in ("savi2", "atsavi", "gemi", "ndsi")},
    **{"sri": "SR", "siwsi": "NDMI", "ndi7": "NBR", "msavi2": "MSAVI", "ndvig": "GNDVI"},
    **{"tvi": "TriVI", "rgi": "RGRI", "ndti": "NBR2", "bsi": "BI"},
    **dict.fromkeys(
        ("msr", "ndwi", "srwi", "andvi", "pvi", "ndsvi", "gsi", "gvmi", "arvi", "baim")
    ),
}
SHEET = (0.150374, 0.277948, 0.068763, 0.116654, 0.351895, 0.311520, 0.199828)
TABLE_4_21 = [
    (0.2338, 0.3671),
    (0.1777, 0.2854),
    (0.1505, 0.4134),
    (0.1449, 0.4089),
    (0.1717, 0.369),
    (0.1773, 0.3601),
]
SOIL = {"soil_slope": 1.2, "soil_intercept": 0.03}


@pytest.fixture(scope="module")
def bands():
    values = np.random.default_rng(0).uniform(0.1, 0.5, (7, 1, 300)).astype("f4")
    values[2] /= 4
    values[:, 0, 0], values[:2, 0, 1:7] = SHEET, np.transpose(TABLE_4_21)
    return dict(zip(BANDS, values, strict=True))


@pytest.fixture(scope="module")
def indices(bands):
    outputs = [*INDICES, "brightness", "greenness", "wetness"]
    return tilestream.compute(
        scene("terra-modis", **bands), recipe="indices", outputs=outputs, settings=SOIL
    )


@pytest.mark.parametrize("name", INDICES)
def test_each_index_agrees_with_spyndex_or_the_sheet(bands, indices, name):
    r, n, b, g, n2, s1, s2 = (values.astype("f8") for values in bands.values())
    known = {"R": r, "N": n, "B": b, "G": g, "S1": s1, "S2": s2, "sla": 1.2, "slb": 0.03}
    known |= {"L": 1 if name == "evi" else 0.5, "g": 2.5, "C1": 6, "C2": 7.5}
    others = {
        "msr": (n / r - 1) / (np.sqrt(n / r) + 1),
        "ndwi": (n - n2) / (n + n2),
        "srwi": n / n2,
        "andvi": (n + b - g + r) / (n + b + g - r),
        "pvi": (n - 1.2 * r - 0.03) / np.hypot(1, 1.2),
        "ndsvi": (s1 - r) / (s1 + r),
        "gvmi": (n - s1 + 0.08) / (n + s1 + 0.12),
        "arvi": (n - 2 * r + b) / (n + 2 * r - b),
        "baim": np.hypot(0.05 - n, 0.2 - s2) ** -2,
        "gsi": (r - b) / (r + b + g),
    }
    expected = spyndex.computeIndex(INDICES[name], known) if INDICES[name] else others[name]
    steady = abs(expected) < 50  # away from the poles of ratios
    np.testing.assert_allclose(indices[name].values[steady], expected[steady], rtol=3e-5, atol=1e-5)


def test_the_sheets_values(indices):
    names = "ndvi evi savi msavi2 gemi bsi msi brightness greenness wetness"
    expected = (
        0.297846,
        0.191614,
        0.206136,
        0.186293,
        0.513044,
        0.142447,
        1.120785,
        0.537379,
        0.116196,
        -0.271862,
    )
    np.testing.assert_allclose([indices[n][0, 0] for n in names.split()], expected, atol=1e-5)
    np.testing.assert_allclose(
        indices.ndvi[0, 1:7], [0.22, 0.23, 0.47, 0.48, 0.37, 0.34], atol=0.006
    )


def test_landsats_matrices_are_the_published_ones():
    """Each pixel has one band at 1, and so shows a column."""
    roles = ("blue", "green", "red", "nir", "swir1", "swir2")
    bands, cap = dict(zip(roles, np.eye(6), strict=True)), ["brightness", "greenness", "wetness"]
    for sensor in ("landsat-5", "landsat-7"):
        rows = (
            tilestream.compute(scene(sensor, **bands), recipe="indices", outputs=cap)
            .to_array()[:, 0]
            .values
        )
        np.testing.assert_allclose((rows**2).sum(axis=1), 1, atol=2e-4)  # the misprints are not
    got = tilestream.compute(
        scene("landsat-7", **bands), recipe="indices", outputs=[f"modis_{r}" for r in BANDS]
    )
    expected = [
        [0, 0.0798, 0.9209, 0, 0, 0],
        [0.1711, -0.2007, 0, 1.0107, 0.0427, 0],
        [1.0848, -0.1115, 0.0186, 0.0103, -0.0138, 0],
        [0, 1.1595, -0.1783, 0.0191, 0, 0],
        [0.5191, -0.7254, 0, 0.7126, 0.5719, 0],
        [0, 0, 0, -0.0246, 1.1889, -0.1846],
        [-0.1061, 0.1145, 0, -0.0554, 0.0944, 0.9582],
    ]
    np.testing.assert_allclose(got.to_array()[:, 0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ndwi", "ndwi needs nir2, but .* has no nir2 band"),
        ("wetness", "defined for landsat-4.*not landsat-8"),
    ],
)
def test_an_index_that_the_sensor_cannot_give_says_so(flathead, name, message):
    with pytest.raises(InputError, match=message):
        tilestream.explain(flathead, recipe="indices", outputs=name)


def test_ten_indices_take_one_launch(flathead):
    plan = tilestream.explain(
        flathead, recipe="indices", outputs="ndvi,ndmi,ndi7,ndsi,bsi,evi,savi,msavi2,gemi,msi"
    )
    assert plan.count("stage") == 1


def test_the_soil_line_is_fitted_to_bare_pixels():
    red = np.linspace(0.1, 0.3, 50)
    source = scene(red=[red, red], nir=[1.1 * red + 0.02, red + 0.5])
    got = tilestream.compute(
        source, recipe="indices", outputs="pvi", settings={"soil_line": "fitted"}
    )
    found = got.attrs["tilestream"]["statistics"]
    assert (found["soil_slope"], found["soil_intercept"]) == pytest.approx((1.1, 0.02), abs=1e-5)
    np.testing.assert_allclose(got.pvi[0], 0, atol=1e-5)


def test_modis_quality_by_its_layout_and_by_a_users_own(tmp_path):
    state = np.full((8, 8), CLEAR_LAND)
    state[0] = [1 | 8, 2 | 8, 3 | 8, 4 | 8, 5 << 3, 8 | 1 << 10, 8 | 1 << 12, 65535]
    ga, _ = daily(tmp_path, state=state, qc_500m=1 << 31 | 13 << 26 | 1)
    options = {"recipe": "indices", "outputs": "ndvi,qa_land_water,qc_band1,quality"}
    got = tilestream.compute(ga, **options)
    assert got.ndvi.shape == (32, 32) and got.qa_land_water[0, 16] == 5
    expected = {"cloud": [0, 1], "shadow": [3], "water": [4], "snow": [6], "fill": [7]}
    assert {flag: flagged(got, flag)[0, ::4].nonzero()[0].tolist() for flag in expected} == expected

    layout = tmp_path / "strict.toml"
    layout.write_text(
        'extends = "mod09-state"\nflags.cloud = { cloud_state = [1, 2, 3], internal_cloud = [1] }'
    )
    strict = tilestream.compute(ga, settings={"flag_scheme": layout}, **options)
    assert flagged(strict, "cloud")[0, ::4].nonzero()[0].tolist() == [0, 1, 2, 5]
    wide = tilestream.compute(
        ga,
        bands={"pair": "none"},
        outputs="qc_modland,qc_band7,qc_adjacency_corrected",
        settings={"resolution": 300},
    )
    assert wide.to_array()[:, 9, 9].values.tolist() == [1, 13, 1]

    layout.write_text('extends = "mod09-state"\nflags.cloud = { cloud_sate = [1] }')
    with pytest.raises(InputError, match="did you mean 'cloud_state'"):
        tilestream.compute(ga, settings={"flag_scheme": layout}, **options)


def test_real_modis_files(data):
    from pyhdf.SD import SD

    path = next(data.glob("modis/MOD09A1*"))
    red, nir, state = (
        SD(str(path)).select(f"sur_refl_{n}")[:].astype("f8") for n in ("b01", "b02", "state_500m")
    )
    hidden = np.isin(state % 4, [1, 2]) | (state // 4 % 2 == 1)
    got = tilestream.compute(path, recipe="indices")
    np.testing.assert_allclose(
        got.ndvi, np.where(hidden, np.nan, (nir - red) / (nir + red)), atol=1e-6
    )

    path = next(data.glob("modis/MOD11B2*"))
    stored = SD(str(path)).select("LST_Day_6km")[:]
    got = tilestream.compute(path, outputs="lst")
    np.testing.assert_allclose(got.lst, np.where(stored, stored * 0.02, np.nan), atol=1e-4)


def blocks(values, tile=None):
    options = {"recipe": "blocks", "settings": {"resolution": 250}, "tile": tile}
    return tilestream.compute(scene(red=image(values, units="1")), **options)


def test_blocks_of_eight_eight_and_nine():
    values = np.random.default_rng(0).integers(0, 40, (76, 93)).astype("f4") / 64
    values[values == 0], values[:8, :8] = np.nan, np.nan
    got, edges = blocks(values), np.arange(13) * 25 // 3
    assert got.red_mean.shape == (10, 12) and blocks(values, 8).equals(got)
    low, high = np.nanmin(values), np.nanmax(values)
    for i, j in list(np.ndindex(10, 12))[1:]:
        own = values[edges[i] : edges[i + 1], edges[j] : edges[j + 1] if j < 12 else None]
        own = own[np.isfinite(own)].astype("f8")
        shares = (
            np.unique(np.minimum(255, 256 * (own - low) // (high - low)), return_counts=True)[1]
            / own.size
        )
        expected = own.mean(), np.median(own), own.std(), -(shares * np.log2(shares)).sum()
        found = [got[f"red_{name}"][i, j] for name in ("mean", "median", "std", "entropy")]
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert np.isnan(got.red_mean[0, 0])


def test_the_sheets_block_grid():
    source = scene(red=image(np.zeros((1801, 1601), "u1"), units="1"))
    assert "217 x 193 pixels" in tilestream.explain(
        source, recipe="blocks", settings={"resolution": 250}
    )
