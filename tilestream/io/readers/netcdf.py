"""netCDF files that no sensor's reader has taken."""

from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.model.errors import InputError
from tilestream.model.scene import Scene

SUFFIXES = (".nc", ".nc4")


def is_netcdf(files: SceneFiles) -> bool:
    return files.name.lower().endswith(SUFFIXES) and not files.is_folder


class NetCdfReader(SingleFileReader):
    """Finds netCDF files for the readers that look inside them, and refuses the others."""

    name = "netcdf"
    suffixes = SUFFIXES

    def open(self, files: SceneFiles) -> Scene:
        """Refuse the file, and say what would be read."""
        raise InputError(
            f"{files.place} is not a scene that tilestream reads: a netCDF file must be an export "
            "of AATSR or SLSTR Level-1b; open others with xarray and pass the Dataset, or save "
            "them as Zarr"
        )


reader = NetCdfReader()
