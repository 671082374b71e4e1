"""The worked example of docs/daily.md, on simulated MODIS files, stations and municipalities."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

import tilestream
from tests.io.readers.modis_files import daily
from tests.server.daemons import Daemon
from tests.test_project import blocks
from tilestream.zonal.incremental import keep_current
from tilestream.zonal.statistics import ZonalStatistics
from tilestream.zonal.table import TableSpec

CORNER = (1150, 830)  # of the tile h17v04, near Madrid: 40.4 to 40.1 N, 4.05 to 3.6 W


def municipality(name, west, east):
    ring = [[west, 40.15], [east, 40.15], [east, 40.35], [west, 40.35], [west, 40.15]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def arrive(folder, day, nir, rain):
    lines = "Estación;Longitud;Latitud;Tmed (ºC);Precipitación\n"
    lines += f"A;-3,95;40,25;21,5;0\nB;-3,65;40,25;19;{rain}\n"
    (folder / f"stations/{day.replace('-', '')}.csv.gz").write_bytes(
        gzip.compress(lines.encode("latin-1"))
    )
    daily(
        folder / "incoming", day=day, size=40, corner=CORNER, reflectance={"red": 0.1, "nir": nir}
    )


@pytest.mark.slow
def test_daily_tiles_in_and_tables_and_maps_out(tmp_path):
    for name in ("incoming", "stations"):
        (tmp_path / name).mkdir()
    features = [municipality("West", -3.98, -3.85), municipality("East", -3.75, -3.65)]
    (tmp_path / "municipalities.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    config = blocks("daily.md", "toml")[0].replace("8750", "0")
    (tmp_path / "daemon.toml").write_text(
        config.replace('watch = "incoming"', 'watch = "incoming"\nsettle = 0.1')
    )
    table = tmp_path / "municipalities.csv"

    def means(variable):
        rows = pd.read_csv(table).query(f"variable == '{variable}'")
        return {(row.period, row.zone): row.mean for row in rows.dropna(subset="mean").itertuples()}

    arrive(tmp_path, "2020-06-01", 0.3, "0")
    daily(tmp_path / "incoming", tile="h20v03")  # not of Iberia
    with Daemon(tmp_path / "daemon.toml") as daemon:
        daemon.reach(done=1)
        assert means("ndvi_mean") == {("2020-06-01", "West"): 0.5, ("2020-06-01", "East"): 0.5}
        arrive(tmp_path, "2020-06-02", 0.4, "2,5")
        daemon.reach(done=2)
        assert means("ndvi_mean").keys() - {("2020-06-01", "West"), ("2020-06-01", "East")} == {
            ("2020-06-02", "West")
        }
        assert means("ndvi_mean")["2020-06-02", "West"] == 0.6
        assert means("air_temperature_mean")["2020-06-01", "East"] == pytest.approx(
            292.15, abs=0.01
        )
        stations = tmp_path / "stations/20200601.csv.gz"  # corrected, and the day made again
        stations.write_bytes(gzip.decompress(stations.read_bytes()).replace(b";19", b";21"))
        for tile in (tmp_path / "incoming").glob("*A2020153.h17*"):
            tile.touch()
        daemon.reach(done=3)
        assert means("air_temperature_mean")["2020-06-01", "East"] == pytest.approx(
            294.15, abs=0.01
        )
        assert daemon.request("GET", "/").status == 200
        assert daemon.stop() == 0

    options = {"field": "name", "variables": ["ndvi_mean", "bsi_mean", "air_temperature_mean"]}
    mosaic, zones = str(tmp_path / "iberia.zarr"), str(tmp_path / "municipalities.geojson")
    kept = table.read_bytes()
    tilestream.zone_statistics(mosaic, zones, tmp_path / "whole.csv", period="2020-06", **options)
    assert kept == (tmp_path / "whole.csv").read_bytes()

    # Only what has changed is computed; and everything, if the table was touched.
    design, survey = TableSpec(zones=zones, **options), ZonalStatistics({})
    keep_current(mosaic, design, str(table), survey)
    assert survey.stats.pixels == 0
    table.write_bytes(kept[:-40])
    keep_current(mosaic, design, str(table), survey)
    assert table.read_bytes() == kept and survey.stats.pixels
    tilestream.mosaic([], mosaic, remove="MOD09G.A2020153.h17v04")
    keep_current(mosaic, design, str(table), survey := ZonalStatistics({}))
    assert survey.stats.pixels == 0 and np.unique(pd.read_csv(table).period).tolist() == [
        "2020-06-02"
    ]
