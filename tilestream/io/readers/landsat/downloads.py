"""Opens a Landsat download, whether it is named by its folder, its archive or its MTL file."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tilestream.io.readers.bands.names import Level, parse_band_name
from tilestream.io.readers.bands.roles import BandOpener, OpenedScene
from tilestream.io.readers.geotiff import images_by_name, without_roles
from tilestream.io.readers.landsat.band_files import is_relevant
from tilestream.io.readers.landsat.bands import open_landsat
from tilestream.io.readers.landsat.filenames import is_mtl, product_of
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.file_names import is_tar
from tilestream.io.storage.files import File, files_in_archive, files_in_folder
from tilestream.io.storage.remote import DeniedError
from tilestream.model.errors import InputError

_PROCESSED = (Level.TOP_OF_ATMOSPHERE, Level.SURFACE)


def open_download(files: SceneFiles) -> OpenedScene:
    """Open the scene in a folder or an archive, or the one that an MTL file describes."""
    if files.listing is not None:
        return replace(open_among(files.listing, files), folder=files.place)
    if is_tar(files.name):
        return open_among(files_in_archive(files.place, is_relevant, files.stack), files)
    opened = _from_mtl(files.file(files.name)) or without_roles(files.place)
    if isinstance(files.folder, Path):
        neighbours = files_in_folder(files.folder)
        own = [file for file in neighbours if product_of(file.name) == product_of(files.name)]
        opened = _or_by_names(opened, images_by_name(own))
    return replace(opened, folder=files.folder)


def open_among(members: Sequence[File], files: SceneFiles) -> OpenedScene:
    """Open the one scene among some files. Any of their images may be mapped to a role."""
    try:
        opened = open_landsat(members, str(files.place))
    except InputError as error:
        # Without an MTL, the user's own mapping can say which images are the scene.
        has_mtl = any(is_mtl(member.name) for member in members)
        if not files.bands or has_mtl or isinstance(error, OutsideError):
            raise
        opened = None
    images = images_by_name(members)
    return _or_by_names(replace(opened or without_roles(files.place), named=images), images)


def _or_by_names(opened: OpenedScene, images: Mapping[str, BandOpener]) -> OpenedScene:
    """Leave the roles to the files' names, if they are not the bands that the scene's id implies.

    An order from ESPA has reflectances and temperatures, but the id and the MTL of Level 1.
    """
    scene = opened.scene
    names = filter(None, map(parse_band_name, images))
    has_processed_bands = any(name.level in _PROCESSED and name.role != "qa" for name in names)
    if scene.bands.keys() - {"qa"} or not has_processed_bands:
        return opened
    bare = replace(scene, bands={}, unusable={}, omitted=frozenset(), warnings=())
    return OpenedScene(bare, named=images, folder=opened.folder, has_roles=False)


def _from_mtl(mtl: File) -> OpenedScene | None:
    """Open the scene that an MTL file describes, from the bands beside it."""
    folder = mtl.place.parent
    if isinstance(folder, Path):
        return open_landsat(files_in_folder(folder), str(folder), mtl)

    def as_listed(role: str, name: str | None) -> File | None:
        is_plain_name = name and re.fullmatch(r"\w[\w.-]*", name)
        return File.at(folder / name) if name and is_plain_name else None

    # The MTL names its bands, so a remote folder is listed only if they have all been renamed.
    opened = open_landsat([], str(folder), mtl, as_listed)
    if opened is None or not opened.scene.bands:
        with suppress(DeniedError):
            members = files_in_folder(folder)
            if members:
                return open_landsat(members, str(folder), mtl) or opened
    return opened
