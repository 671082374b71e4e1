"""Zip files as scenes: a Landsat download, a .SEN3 folder, or GeoTIFFs."""

import posixpath
from dataclasses import replace
from pathlib import Path

from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.geotiff import images_by_name, open_image, without_roles
from tilestream.io.readers.landsat.filenames import is_mtl, product_of
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.storage.file_names import is_tiff, is_tiff_sidecar
from tilestream.io.storage.files import File
from tilestream.io.storage.zip_files import files_in_zip
from tilestream.model.errors import InputError
from tilestream.model.scene import Scene

_EXPECTED = "Landsat scene, .SEN3 folder, GeoTIFF or Zarr store"


class ZippedReader(SingleFileReader):
    """The reader of zip files other than Zarr stores, whose own reader is asked first."""

    name = "zipped-scene"
    suffixes = (".zip",)

    def open(self, files: SceneFiles) -> Scene | OpenedScene:
        """Unpack the archive, and open its files as their folder would be opened."""
        archive = files.file(files.name)
        members = files_in_zip(archive, _may_be_read, files.stack, _EXPECTED)
        by_name = {member.name: member for member in members}
        if "geodetic_in.nc" in by_name or "S8_BT_in.nc" in by_name:
            from tilestream.io.readers.slstr.bands import open_folder

            folder = posixpath.basename(posixpath.dirname(members[0].label))
            place = files.place if folder == files.name else files.place / folder
            return open_folder(place, files.stack, by_name)

        images = [member for member in members if is_tiff(member.name)]
        has_mtl = any(map(is_mtl, by_name))
        if not images and not has_mtl:
            raise InputError(
                f"{archive.label} holds no {_EXPECTED}; unpack it, and give the file in it"
            )
        if has_mtl or (len(images) > 1 and any(product_of(image.name) for image in images)):
            from tilestream.io.readers.landsat.downloads import open_among

            return open_among(members, files)
        return _plain_images(images, files)


def _may_be_read(name: str) -> bool:
    return is_tiff(name) or is_tiff_sidecar(name) or is_mtl(name) or name.endswith(".nc")


def _plain_images(images: list[File], files: SceneFiles) -> OpenedScene:
    """Open a lone GeoTIFF by its bands, or several by their names."""
    if len(images) == 1:
        return open_image(images[0], images[0].place)
    opened = without_roles(files.place)
    scene = replace(opened.scene, id=Path(files.name).stem)
    return replace(opened, scene=scene, named=images_by_name(images))


reader = ZippedReader()
