"""netCDF files that no sensor's reader has taken, as scenes that follow the CF conventions."""

from tilestream.io.readers.bands.names import parse_band_name
from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import SingleFileReader
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.readers.zarr.reader import scene_of_group
from tilestream.io.storage.files import File, path_or_url
from tilestream.model.errors import InputError, listed

SUFFIXES = (".nc", ".nc4")


def is_netcdf(files: SceneFiles) -> bool:
    return files.name.lower().endswith(SUFFIXES) and not files.is_folder


class NetCdfReader(SingleFileReader):
    """Finds netCDF files for the readers that look inside them, and reads the others as CF."""

    name = "netcdf"
    suffixes = SUFFIXES

    def open(self, files: SceneFiles) -> OpenedScene:
        """Open a file whose variables are its bands."""
        from tilestream.io.formats.hdf.netcdf_group import open_netcdf_group

        group = open_netcdf_group(File.at(path_or_url(files.location)), files.stack)
        if not group.images:
            raise InputError(
                f"{group.name} is not a scene that tilestream reads: it has no variable with rows "
                "and columns in its root group; open another group with xarray and pass the Dataset"
            )
        opened = scene_of_group(group)
        bands = opened.scene.bands.values()
        is_unplaced = bands and all(band.grid.crs is None for band in bands)
        if is_unplaced and not files.bands and not any(map(parse_band_name, group.images)):
            raise InputError(
                f"{group.name} is not an export of AATSR or SLSTR Level-1b, and has neither a CRS "
                f"nor a band of a known name; map its variables ({listed(group.images)}) with "
                "--band ROLE=VARIABLE"
            )
        return opened


reader = NetCdfReader()
