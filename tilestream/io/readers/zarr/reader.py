"""Zarr stores as scenes: a folder, a prefix or a zip file, with one array for each band."""

import posixpath
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.zarr.arrays import open_group
from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import Reader
from tilestream.io.readers.rasters.open_raster import is_zarr
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.readers.scene_time import time_in_tags
from tilestream.io.readers.zarr.completeness import is_complete_store, metadata, provenance
from tilestream.io.storage.file_names import ZARR_DOCUMENTS
from tilestream.io.storage.locations import ROOT_DOCUMENTS, UNFINISHED, redact
from tilestream.model.errors import InputError
from tilestream.model.scene import kind_of


class ZarrReader(Reader):
    """The reader of Zarr stores, among them tilestream's own products and scene stores."""

    name = "zarr"
    description = "a Zarr store"
    suffixes = (".zip",)

    def is_scene_folder(self, name: str, names: Sequence[str]) -> bool:
        has_metadata = not {*ZARR_DOCUMENTS, UNFINISHED}.isdisjoint(names)
        return has_metadata or name.lower().endswith(".zarr")

    def members(self, files: SceneFiles) -> Iterable[str] | None:
        """Return the whole store, unless it is a lone array or a mosaic, which are no scenes."""
        if not files.is_folder:
            return files.names
        is_array = ".zarray" in files.names or "shape" in metadata(files, "zarr.json")
        if is_array or kind_of(provenance(files)) == "mosaic":
            return None
        return ["."]

    def is_complete(self, files: SceneFiles) -> bool:
        return is_complete_store(files) if files.is_folder else super().is_complete(files)

    def accepts(self, files: SceneFiles) -> bool:
        return is_zarr(files.location)

    def open(self, files: SceneFiles) -> OpenedScene:
        """Open a group, and refuse the path of a single array."""
        group, array_name = open_group(files.location, files.stack)
        if array_name:
            raise InputError(f"{redact(files.location)} is one array; give its group as the scene")
        return scene_of_group(group)

    def _folders_of_scene(self, path: str) -> list[str]:
        folder, name = posixpath.split(path)
        return [folder] if name in ROOT_DOCUMENTS else []


def scene_of_group(group: CfGroup) -> OpenedScene:
    """Return the scene in a Zarr group, a netCDF file or a Dataset. Any array may be mapped."""
    store_name = group.name.rpartition("/")[2]
    scene = group.scene(re.sub(r"(\.zarr)?(\.zip)?$|\.nc4?$", "", store_name))
    if scene.datetime is None and not group.provenance:
        scene = replace(scene, datetime=time_in_tags(group.attrs))
    arrays = {name.lower(): partial(group.band, name) for name in group.images}
    return OpenedScene(scene, arrays, has_roles=scene.kind is not None)


reader = ZarrReader()
