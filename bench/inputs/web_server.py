"""A slow web server on loopback, with the Landsat scene's GeoTIFFs as 24 dates of STAC items.

    python -m inputs.web_server FOLDER PORT

FOLDER holds the GeoTIFFs and the MTL file. The items are /01/item.json to /24/item.json. /count
gives the requests and bytes since it was last asked.
"""

import asyncio
import re
import sys
from pathlib import Path

import rasterio
from aiohttp import web

from inputs.acquisition import BANDS, EPSG, PRODUCT, STAC_KEYS

DELAY = 0.05  # seconds added to each request
COG = "image/tiff; application=geotiff; profile=cloud-optimized"
PROJECTION_EXTENSION = "https://stac-extensions.github.io/projection/v1.1.0/schema.json"
FOOTPRINT = [[11, 50], [15, 50], [15, 53], [11, 53], [11, 50]]


def product_of(day):
    """Return the product's id on a day of August, which is given as two digits."""
    return PRODUCT.replace("20180824", f"201808{day}")


class Archive:
    """The scene's files, held in memory and served under the names of any day."""

    def __init__(self, folder, port):
        self.url = f"http://127.0.0.1:{port}"
        self.files = {path.name: path.read_bytes() for path in folder.iterdir()}
        self.served = {"requests": 0, "bytes": 0}
        with rasterio.open(folder / f"{PRODUCT}_B4.TIF") as file:
            self.shape = list(file.shape)
            self.transform = list(file.transform)[:6]

    def item(self, day):
        """Return a day's STAC item."""
        stem = f"{self.url}/{day}/{product_of(day)}"
        assets = {}
        for role, key in STAC_KEYS.items():
            assets[key] = {
                "href": f"{stem}_{BANDS[role].suffix}.TIF",
                "type": COG,
                "roles": ["data"],
            }
        assets["mtl.txt"] = {"href": f"{stem}_MTL.txt", "type": "text/plain", "roles": ["metadata"]}
        return {
            "type": "Feature",
            "stac_version": "1.0.0",
            "stac_extensions": [PROJECTION_EXTENSION],
            "id": product_of(day),
            "links": [],
            "bbox": [11, 50, 15, 53],
            "geometry": {"type": "Polygon", "coordinates": [FOOTPRINT]},
            "assets": assets,
            "properties": {
                "datetime": f"2018-08-{day}T10:02:27Z",
                "platform": "landsat-8",
                "proj:epsg": EPSG,
                "proj:shape": self.shape,
                "proj:transform": self.transform,
            },
        }

    async def answer_count(self, request):
        response = web.json_response(self.served)
        self.served.update(requests=0, bytes=0)
        return response

    async def answer_file(self, request):
        """Answer with an item, an MTL file, or a GeoTIFF or a range of one."""
        await asyncio.sleep(DELAY)
        self.served["requests"] += 1
        day = request.match_info["day"]
        name = request.match_info["name"]
        if name == "item.json":
            return web.json_response(self.item(day))
        content = self.files.get(name.replace(product_of(day), PRODUCT))
        if content is None:
            raise web.HTTPNotFound
        if name.endswith(".txt"):
            text = content.decode().replace(PRODUCT, product_of(day))
            content = text.replace("2018-08-24", f"2018-08-{day}").encode()

        status = 200
        headers = {"Accept-Ranges": "bytes", "ETag": f'"{day}"'}
        byte_range = re.match(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if byte_range:
            first = int(byte_range[1])
            last = min(int(byte_range[2] or len(content)), len(content) - 1)
            status = 206
            headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
            content = content[first : last + 1]
        if request.method == "GET":
            self.served["bytes"] += len(content)
        return web.Response(status=status, body=content, headers=headers)


def serve(folder, port):
    """Answer requests until the process is ended."""
    archive = Archive(folder, port)
    app = web.Application()
    app.router.add_get("/count", archive.answer_count)
    app.router.add_get("/{day}/{name}", archive.answer_file)
    web.run_app(app, host="127.0.0.1", port=port, print=None)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]))
