"""How AATSR scenes are found and opened: Envisat's own files, or their netCDF exports."""

import re

from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.netcdf import is_netcdf
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.model.scene import Scene

# ATS_TOA_1PNPDK20030504_111259_..., where N is the stage of processing: later ones sort last.
_PRODUCT_NAME = re.compile(
    r"(?P<type>ATS_TOA_1)\w(?P<stage>\w)\w{3}(?P<start>\d{8}_\d{6})_\w+(\.N1)?", re.I
)


class AatsrReader(SingleFileReader):
    """The reader of Envisat AATSR Level-1b."""

    name = "aatsr"
    description = "AATSR (.N1, .nc)"
    suffixes = (".n1",)

    def accepts(self, files: SceneFiles) -> bool:
        """Take an Envisat file, and look inside a netCDF file."""
        if not is_netcdf(files):
            return super().accepts(files)
        from tilestream.io.formats.hdf.netcdf import NetCdf
        from tilestream.io.readers.aatsr.bands import is_export

        return is_export(files.opened_as(NetCdf))

    def open(self, files: SceneFiles) -> Scene:
        """Open the export, or else the Envisat file."""
        from tilestream.io.formats.hdf.netcdf import NetCdf
        from tilestream.io.readers.aatsr.bands import open_export
        from tilestream.io.readers.aatsr.n1 import open_envisat

        if is_netcdf(files):
            return open_export(files.opened_as(NetCdf))
        return open_envisat(files.file(files.name).as_local(files.stack), files.stack)

    def version_of(self, scene_id: str) -> tuple[str, str] | None:
        name = _PRODUCT_NAME.fullmatch(scene_id)
        return ((name["type"] + name["start"]).upper(), name["stage"]) if name else None


reader = AatsrReader()
