"""The daemon mosaics GeoTIFFs that have no date, and its routes show none."""

import pytest

from tests.mosaics.test_undated import tile
from tests.server.daemons import Daemon, configure


@pytest.mark.slow
def test_the_routes_show_a_period_without_a_date(tmp_path):
    watched = tmp_path / "in"
    tile(watched / "west.tif")
    tile(watched / "east.tif", 1)
    mosaic = {"period": "all", "crs": "EPSG:32618", "bounds": [499980, 4499760, 500460, 4500000]}
    pipeline = {"name": "plain", "watch": watched, "sensor": "landsat-8", "outputs": ["ndvi"]}
    route = "/v1/pipelines/plain/mosaic"
    with Daemon(configure(tmp_path, pipeline | {"mosaic": mosaic})) as daemon:
        daemon.reach(done=2)
        assert daemon.get(route)["periods"] == [
            {"id": "undated", "label": "undated", "start": None, "end": None, "scenes": 2}
        ]
        assert daemon.request("GET", f"{route}/tiles/ndvi_mean/undated/0/0/0.png").status == 200
        assert daemon.request("GET", f"{route}/tiles/ndvi_mean/2000/0/0/0.png").status == 404
