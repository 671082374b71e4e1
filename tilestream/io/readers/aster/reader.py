"""How ASTER scenes are found and opened."""

import re

from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.model.scene import Scene

# AST_L1T_00303042000203404_20150409092553_2788: the version, the start, and the processing.
_PRODUCT_NAME = re.compile(r"AST_L1\w_\d{3}(?P<start>\d{14})_(?P<processed>\d{14})_\d+", re.I)


class AsterReader(SingleFileReader):
    """The reader of ASTER L1T and L1B. It is asked after MODIS's, and tries any other HDF4 file."""

    name = "aster"
    description = "ASTER (.hdf)"
    suffixes = (".hdf",)

    def open(self, files: SceneFiles) -> Scene:
        """Open a granule, with the HDF4 library that only now is imported."""
        from tilestream.io.formats.hdf.hdf4 import Hdf
        from tilestream.io.readers.aster.bands import open_aster

        return open_aster(files.opened_as(Hdf))

    def version_of(self, scene_id: str) -> tuple[str, str] | None:
        name = _PRODUCT_NAME.fullmatch(scene_id)
        return (f"AST{name['start']}", name["processed"]) if name else None


reader = AsterReader()
