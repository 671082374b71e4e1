"""How Landsat scenes are found and opened: a folder, an MTL file with its bands, or an archive."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import Reader
from tilestream.io.readers.image_folders import has_stac_items, may_hold_other_scenes, visible
from tilestream.io.readers.landsat import filenames
from tilestream.io.readers.landsat.filenames import MTL_FORMATS, is_mtl, mtls_among, product_of
from tilestream.io.readers.landsat.mtl import Mtl
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.readers.stac.reader import is_document, is_stac
from tilestream.io.storage.file_names import (
    JSON_SUFFIXES,
    TAR_SUFFIXES,
    is_ignored,
    is_tar,
    is_tiff,
)
from tilestream.model.errors import InputError

# `Mtl` answers to these keys for files from before 2012 too, whose own text does not have them.
_BAND_KEYS = [f"FILE_NAME_BAND_{band}" for band in (*"12345678", "6_VCID_1", "6_VCID_2")]


class LandsatReader(Reader):
    """The reader of Landsat 4 to 9, as the USGS delivers them."""

    name = "landsat"
    description = "a Landsat folder, MTL file or tar archive"
    suffixes = (*TAR_SUFFIXES, ".txt", ".xml", *(f"_mtl.{ending}" for ending in MTL_FORMATS))

    def find(self, paths: Sequence[str]) -> Iterable[Sequence[str]]:
        """Find archives, and each MTL file with the bands beside it."""
        names_by_folder = defaultdict(list)
        for path in paths:
            if is_tar(path):
                yield [path]
            else:
                folder, _, name = path.rpartition("/")
                names_by_folder[folder].append(name)
        for folder, names in names_by_folder.items():
            for group in _groups(names):
                yield [f"{folder}/{name}" for name in group]

    def is_scene_folder(self, name: str, names: Sequence[str]) -> bool:
        """Take a folder with the files of one scene, if it is named for one or holds no other."""
        names = visible(names)
        groups = filenames.group_by_scene(names)
        with_mtl = {scene for scene, group in groups.items() if is_mtl(group[0])}
        named_scenes = {scene for scene in groups if scene in with_mtl or product_of(scene)}
        if len(named_scenes or groups) != 1:
            return False
        if with_mtl and product_of(name):
            return True
        if may_hold_other_scenes(name, names):
            return False
        return bool(with_mtl) or not has_stac_items(names)

    def members(self, files: SceneFiles) -> Iterable[str]:
        if is_tar(files.name) and not files.is_folder:
            return files.names
        return [name for name in files.names if is_tiff(name) or is_mtl(name)]

    def is_complete(self, files: SceneFiles) -> bool:
        """Return whether the archive, or the MTL and every band that it lists, is all there."""
        if is_tar(files.name) and not files.is_folder:
            return super().is_complete(files)
        if not _has_listed_bands(files):
            return False
        return not any(files.is_truncated(name) for name in files.names if is_tiff(name))

    def accepts(self, files: SceneFiles) -> bool:
        """Take a folder with an MTL or a product's bands, an archive, and any text but STAC."""
        if files.is_folder:
            return any(is_mtl(name) or (is_tiff(name) and product_of(name)) for name in files.names)
        if is_tar(files.name):
            return True
        return is_document(files) and not is_stac(files.text(files.name))

    def open(self, files: SceneFiles) -> OpenedScene:
        from tilestream.io.readers.landsat.downloads import open_download

        return open_download(files)

    def version_of(self, scene_id: str) -> tuple[str, str] | None:
        return filenames.version_of(scene_id)

    def _folders_of_scene(self, path: str) -> list[str]:
        folder, name = posixpath.split(path)
        return [folder] if is_mtl(name) else []

    def _other_addresses(self, files: SceneFiles) -> Iterable[str]:
        """Return the scene's MTL files, in every format: the preferred one may have come late."""
        stems = {name.rpartition(".")[0] for name in mtls_among(files.names)}
        if files.is_folder:
            stems |= {f"{product}_MTL" for product in map(product_of, files.names) if product}
        return sorted(f"{stem}.{ending}" for stem in stems for ending in MTL_FORMATS)


def _groups(names: Sequence[str]) -> Iterator[list[str]]:
    """Group the Landsat files of one folder, with the unfinished ones and the JSON beside them."""
    groups = filenames.group_by_scene([name for name in names if not is_ignored(name)])
    if not groups:
        return
    grouped = {name for group in groups.values() for name in group}
    for name in names:
        scene = None if name in grouped else product_of(name.lower())
        if scene not in groups:
            continue
        has_mtl = is_mtl(groups[scene][0])
        is_companion = is_ignored(name) or name.lower().endswith(JSON_SUFFIXES)
        if (has_mtl and is_companion) or name.lower().endswith("_stac.json"):
            groups[scene].append(name)
    for scene, group in groups.items():
        # Bands without their MTL are not a scene yet, and must not be taken for lone images.
        yield group if is_mtl(group[0]) else [f"{scene}_MTL.txt", *group]


def _has_listed_bands(files: SceneFiles) -> bool:
    """Return whether there is a whole MTL file, and every image that it lists is there."""
    mtls = mtls_among(files.names)
    if not mtls:
        return False
    text = files.text(mtls[0]).strip()
    try:
        mtl = Mtl(text, mtls[0])
        keys = {*re.findall(r"FILE_NAME_\w+", text), *_BAND_KEYS}
        listed = [mtl.text(key) or "" for key in keys]
    except InputError:
        is_cut_short = text.startswith(("{", "<")) or "GROUP".startswith(text[:5].upper())
        return not is_cut_short  # waiting will not mend what is no MTL at all
    present = {name.lower() for name in files.names}
    return all(name.lower() in present for name in listed if is_tiff(name))


reader = LandsatReader()
