"""How SLSTR scenes are found and opened: a .SEN3 folder, or its netCDF export from SNAP."""

import posixpath
import re
from collections.abc import Iterable, Sequence

from tilestream.io.readers.base import Reader
from tilestream.io.readers.netcdf import is_netcdf
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.model.scene import Scene

MANIFEST = "xfdumanifest.xml"
# S3A_SL_1_RBT____START_STOP_CREATION_...
_PRODUCT_NAME = re.compile(
    r"(?P<acquisition>(S3\w_SL|ENV_AT|ER2_AT)_1_RBT_+\d{8}T\d{6})"
    r"_\d{8}T\d{6}_(?P<created>\d{8}T\d{6})_\w+(\.SEN3)?",
    re.I,
)
# <byteStream size="123"> <fileLocation href="./S8_BT_in.nc"/>
_LISTED_FILE = re.compile(
    r'<byteStream[^<>]*?size="(\d{1,20})"[^<>]*>\s*<[^<>]*?href="([^"<>]*\.nc)"'
)


class SlstrReader(Reader):
    """The reader of Sentinel-3 SLSTR Level-1b."""

    name = "slstr"
    description = "SLSTR (.SEN3, .nc)"

    def is_scene_folder(self, name: str, names: Sequence[str]) -> bool:
        return name.lower().endswith(".sen3") or MANIFEST in names

    def members(self, files: SceneFiles) -> Iterable[str]:
        return [name for name in files.names if name == MANIFEST or name.endswith(".nc")]

    def is_complete(self, files: SceneFiles) -> bool:
        if not _has_listed_files(files):
            return False
        return not any(files.is_truncated(name) for name in files.names if name != MANIFEST)

    def accepts(self, files: SceneFiles) -> bool:
        """Take a product's folder or its manifest, and look inside a netCDF file."""
        if files.is_folder:
            return files.name.lower().endswith(".sen3") or "S8_BT_in.nc" in files.names
        if not is_netcdf(files):
            return files.name == MANIFEST
        from tilestream.io.formats.hdf.netcdf import NetCdf
        from tilestream.io.readers.slstr.bands import is_export

        return is_export(files.opened_as(NetCdf))

    def open(self, files: SceneFiles) -> Scene:
        """Open the export, or else the folder."""
        from tilestream.io.formats.hdf.netcdf import NetCdf
        from tilestream.io.readers.slstr.bands import open_export, open_folder

        if is_netcdf(files):
            return open_export(files.opened_as(NetCdf))
        return open_folder(files.folder, files.stack)

    def version_of(self, scene_id: str) -> tuple[str, str] | None:
        name = _PRODUCT_NAME.fullmatch(scene_id)
        return (name["acquisition"].upper(), name["created"]) if name else None

    def _folders_of_scene(self, path: str) -> list[str]:
        folder, name = posixpath.split(path)
        return [folder] if name == MANIFEST else []


def _has_listed_files(files: SceneFiles) -> bool:
    """Return whether the manifest is there, and every file that it lists has its full size."""
    if MANIFEST not in files.names:
        return False
    text = files.text(MANIFEST).strip()
    if not text.endswith("XFDU>"):
        is_cut_short = not text or text.startswith("<")
        return not is_cut_short  # waiting will not mend what is not XML at all
    for size, href in _LISTED_FILE.findall(text):
        name = href.removeprefix("./")
        if name not in files.names or files.size(name) < int(size):
            return False
    return True


reader = SlstrReader()
