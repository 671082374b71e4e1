from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from tilestream.geometry import grids
from tilestream.geometry.footprint import enclosing_box, footprint
from tilestream.mosaics.storage.calendar import Calendar, parse_period

METRES, DEGREES = grids.checked_crs(3035), grids.checked_crs(4326)
corners = st.tuples(st.floats(-5e6, 5e6), st.floats(1e3, 5e6))
sides = st.tuples(st.floats(1, 1e5), st.floats(1, 1e5))


@given(
    st.sampled_from(["day", "month", "year", "8d", "P10D", "16 days"]).map(parse_period),
    st.dates(date(1972, 1, 1), date(2040, 1, 1)),
    st.timedeltas(timedelta(0), timedelta(1500)),
)
def test_calendars_agree_with_pandas(period, first, later):
    calendar = Calendar.around(period, first)
    moment = datetime(first.year, first.month, first.day) + later
    rule = {"day": "D", "month": "MS", "year": "YS"}.get(period, period.upper())
    starts = pd.Series(0, pd.DatetimeIndex([first, moment])).resample(rule).sum().index.date
    assert calendar.step(moment) == len(starts) - 1
    assert [calendar.first_day(n) for n in range(len(starts))] == list(starts)
    assert calendar.step(pd.Timestamp(starts[0]).to_pydatetime() - timedelta(seconds=1)) == -1


@given(corners, sides, st.floats(0.5, 5000))
def test_a_grid_covers_its_bounds_with_less_than_a_pixel_to_spare(corner, side, size):
    bounds = np.r_[corner, np.add(corner, side)]
    for make in (grids.grid_from_bounds, grids.snapped_grid):
        grid = make(METRES, size, tuple(bounds))
        (_, _, west, _, _, north), (height, width) = grid.transform, grid.shape
        edges = np.array([west, north - height * size, west + width * size, north])
        spare = (edges - bounds) * [-1, -1, 1, 1] / size
        assert (spare > -1e-5).all() and (spare < 1 + 1e-5).all()
    np.testing.assert_allclose(edges / size, np.round(edges / size), 0, 1e-6)


@given(st.floats(-360, 360), st.floats(0.1, 50), st.floats(0, 1))
def test_a_footprint_holds_its_box_at_any_longitude(west, width, along):
    box = np.array([[west, 10, west + width, 11]])
    own = enclosing_box([box], DEGREES)
    assert abs(own[2] - own[0] - width) < 1e-6
    for grid in (
        grids.grid_from_bounds(DEGREES, 0.1, (-180, 0, 180, 20)),
        grids.snapped_grid(DEGREES, 0.1, own),
    ):
        x = west + width * (0.01 + 0.98 * along)
        col, row = (x - grid.transform[2]) % 360 % 360 / 0.1, (grid.transform[5] - 10.5) / 0.1
        windows = footprint(box, grid)
        assert any(
            w.col <= col <= w.col + w.width and w.row <= row < w.row + w.height for w in windows
        )
        assert sum(w.width for w in windows) <= 1.5 * width / 0.1 + 3
