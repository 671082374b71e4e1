"""Plain GeoTIFFs as scenes: one file of several bands, or a folder with a file for each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from tilestream.io.readers.bands.names import is_role, parse_band_name
from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.image_folders import has_stac_items, may_hold_other_scenes, visible
from tilestream.io.readers.landsat.filenames import group_by_scene, is_mtl
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.readers.scene_time import time_in_tags
from tilestream.io.storage.file_names import TIFF_SUFFIXES, is_tiff
from tilestream.io.storage.files import File, PathOrUrl
from tilestream.model.scene import Band, Scene


class GeoTiffReader(SingleFileReader):
    """The reader of GeoTIFFs whose bands are named for their roles, or are mapped by the user."""

    name = "geotiff"
    description = "a GeoTIFF"
    suffixes = TIFF_SUFFIXES

    def is_scene_folder(self, name: str, names: Sequence[str]) -> bool:
        """Take a folder with files such as red.tif and nir.tif, and no sign of other scenes."""
        names = visible(names)
        stems = [name.lower().rpartition(".")[0] for name in names if is_tiff(name)]
        if not any(map(is_role, stems)) or group_by_scene(names):
            return False
        return not (may_hold_other_scenes(name, names) or has_stac_items(names))

    def members(self, files: SceneFiles) -> Iterable[str]:
        return [name for name in files.names if is_tiff(name) or is_mtl(name)]

    def is_complete(self, files: SceneFiles) -> bool:
        """Check a file. A folder never looks complete: nothing says how many it will get."""
        return not files.is_folder and super().is_complete(files)

    def accepts(self, files: SceneFiles) -> bool:
        return files.is_folder or super().accepts(files)

    def open(self, files: SceneFiles) -> OpenedScene:
        """Open a folder's files by their names, or a file's bands by their names and numbers."""
        if files.listing is not None:
            images = images_by_name(files.listing)
            return replace(without_roles(files.place), named=images, folder=files.place)
        return replace(open_image(files.file(files.name), files.place), folder=files.folder)


def open_image(file: File, place: PathOrUrl) -> OpenedScene:
    """Open one GeoTIFF as a scene, which is named for `place`."""
    from tilestream.io.formats.tiff.geotiff import open_geotiff
    from tilestream.io.readers.landsat.bands import open_stack

    tiff = open_geotiff(file)
    bands: dict[str, Callable[[], Band]] = {}
    for index, description in enumerate(tiff.descriptions):
        opener = partial(tiff.bands.__getitem__, index)
        bands[description.lower()] = opener
        bands[str(index + 1)] = opener
    # Only a Landsat file with its MTL in a tag has roles and gains of its own.
    if len(tiff.bands) == 1 and not parse_band_name(tiff.descriptions[0]):
        bands[Path(file.name).stem.lower()] = bands["1"]
    opened = open_stack(tiff, file.name)
    if opened is None:
        opened = without_roles(place)
        # Earth Engine calls the bands of an uploaded file b1, b2 and so on, whatever they are.
        positions = [f"b{number}" for number in range(1, len(tiff.bands) + 1)]
        opened.has_roles = tiff.descriptions == positions
        opened.scene = replace(opened.scene, datetime=time_in_tags(tiff.tags))
    return replace(opened, named=bands)


def without_roles(place: PathOrUrl) -> OpenedScene:
    """Return a scene that has only its file's or folder's name, for bands to be mapped into."""
    name = place.resolve().name if isinstance(place, Path) else place.name
    return OpenedScene(Scene(id=name, sensor=None, datetime=None, bands={}), has_roles=False)


def images_by_name(files: Iterable[File]) -> dict[str, Callable[[], Band]]:
    """Return what opens each GeoTIFF among some files, by its name in lower case."""
    return {
        Path(file.name).stem.lower(): partial(first_band, file)
        for file in files
        if is_tiff(file.name)
    }


def first_band(file: File) -> Band:
    """Open the first band of a GeoTIFF."""
    from tilestream.io.formats.tiff.geotiff import open_geotiff

    return open_geotiff(file).bands[0]


reader = GeoTiffReader()
