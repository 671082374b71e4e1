"""On simulated pairs: there is no real one."""

import numpy as np
import pytest

import tilestream
from tests.scenes import CLEAR, CLOUD, flagged, image, scene
from tilestream import InputError

RANDOM = np.random.default_rng(0)
DETAIL = RANDOM.uniform(-0.08, 0.08, (2, 32, 48))


def fine(day, values, **more):
    return scene("landsat-7", red=values, **more).assign_attrs(datetime=day)


def coarse(day, value):
    red = image(np.full((4, 5), value, "f4"), west=399520, north=5600480, pixel=(480, -480))
    return scene("terra-modis", red=red).assign_attrs(datetime=day)


def anchors(**changes):
    qa = np.full((32, 48), CLEAR, "u2")
    qa[3, 4] = CLOUD
    return {
        "fine_before": fine("2001-12-12", 0.2 + DETAIL[0], qa=image(qa, flag_scheme="landsat-c2")),
        "coarse_before": coarse("2001-12-12", 0.21),
        "fine_after": fine("2002-01-31", 0.3 + DETAIL[1]),
        "coarse_after": coarse("2002-01-31", 0.28),
    } | changes


def test_a_day_between_anchors_across_new_year():
    got = tilestream.compute(coarse("2002-01-01", 0.05), recipe="fusion", settings=anchors())
    before, after = DETAIL[0] - 0.01, DETAIL[1] + 0.02
    expected = np.maximum(0, 0.05 + before + (after - before) * 20 / 50)
    expected[3, 4] = np.nan
    assert (expected == 0).any() and flagged(got, "missing_input").sum() == 1
    np.testing.assert_allclose(got.reflectance_red, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("day", "changes", "message"),
    [
        ("2002-02-01", {}, "2002-02-01, between the anchors', 2001-12-12 and 2002-01-31"),
        (
            "2002-01-01",
            {"coarse_after": coarse("2002-01-20", 0.3)},
            "coarse_after is of 2002-01-20",
        ),
        (
            "2002-01-01",
            {"fine_after": image(DETAIL[0])},
            "has no date; give it with --set fine_after_day",
        ),
        ("2002-01-01", {"fine_after_day": "2001-12-01"}, "2001-12-12 and 2001-12-01"),
    ],
)
def test_dates_that_do_not_fit_are_refused(day, changes, message):
    with pytest.raises(InputError, match=message):
        tilestream.explain(coarse(day, 0.1), recipe="fusion", settings=anchors(**changes))


def test_a_product_is_an_anchor_by_its_surface_reflectance_and_its_own_flags(tmp_path):
    def made(name, **formulas):
        options = {"expressions": formulas, "settings": {"mask": "none"}, "dtype": "float32"}
        return tilestream.run(anchors()["fine_before"], tmp_path / name, **options).location

    def fused(**changes):
        day = coarse("2002-01-01", 0.05)
        return tilestream.compute(day, recipe="fusion", settings=anchors(**changes)).reflectance_red

    both = made("both.zarr", toa_red="red + 0.05", reflectance_red="red")
    np.testing.assert_array_equal(fused(fine_before=both), fused())
    with pytest.raises(InputError, match=r"top-of-atmosphere reflectance, but surface"):
        fused(fine_before=made("toa.zarr", toa_red="red"))
