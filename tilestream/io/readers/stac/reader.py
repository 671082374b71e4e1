"""How STAC items are found and opened: a JSON file, or the URL of an item in an API."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from urllib.parse import unquote

from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.landsat.filenames import scene_of_mtl
from tilestream.io.readers.scene_files import SceneFiles, as_object
from tilestream.io.storage.file_names import JSON_SUFFIXES, is_tiff
from tilestream.io.storage.locations import is_url

MAX_ASSETS = 256
MAX_HREF = 255  # characters


def is_stac(text: str) -> bool:
    return re.search(r'"(stac_version|assets)"\s*:', text) is not None


def is_document(files: SceneFiles) -> bool:
    """Return whether a file is text that may describe a scene. An API's item has no suffix."""
    if files.is_folder or is_tiff(files.name):
        return False
    file = files.file(files.name)
    file.request_text()
    if files.name.lower().endswith((".txt", ".xml", *JSON_SUFFIXES)):
        return True
    return is_url(files.location) and file.read(0, 64).lstrip().startswith(b"{")


class StacReader(SingleFileReader):
    """The reader of STAC items, whose assets are GeoTIFFs or Zarr arrays."""

    name = "stac"
    description = "a STAC item"
    suffixes = JSON_SUFFIXES

    def members(self, files: SceneFiles) -> Iterable[str] | None:
        """Return the item and the assets that travel with it; None for any other JSON."""
        item = files.json_object(files.name)
        is_item = str(item.get("type", "Feature")).lower() == "feature"
        if not (is_item and is_stac(files.text(files.name))):
            return None
        assets = islice(as_object(item.get("assets")).values(), MAX_ASSETS)
        hrefs = [str(as_object(asset).get("href")) for asset in assets]
        paths = [unquote(href).removeprefix("file://").rstrip("/") for href in hrefs]
        return [files.name, *filter(_is_local_data, paths)]

    def is_complete(self, files: SceneFiles) -> bool:
        if not files.json_object(files.name):
            return False
        return not any(files.is_truncated(name) for name in files.names if is_tiff(name))

    def accepts(self, files: SceneFiles) -> bool:
        return is_document(files) and is_stac(files.text(files.name))

    def open(self, files: SceneFiles) -> OpenedScene:
        """Open the item, and the headers of the assets that have a role."""
        from tilestream.io.readers.stac.assets import open_item

        opened = open_item(files.file(files.name), files.text(files.name), files.stack)
        return replace(opened, folder=files.folder)


def _is_local_data(path: str) -> bool:
    """Return whether an asset is one that is read, and has a path and not a URL."""
    if is_url(path) or len(path) > MAX_HREF or not path.isprintable():
        return False
    return is_tiff(path) or path.lower().endswith(".zarr") or bool(scene_of_mtl(path))


reader = StacReader()
