"""The check that an HDF5 file, such as a netCDF-4 file, takes nothing from other files."""

from pathlib import Path
from typing import Any

from tilestream.io.formats.library_raster import import_library, library_call
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.files import File


def refuse_other_files(file: File, kind: str) -> None:
    """Refuse a local netCDF file with an external link, external storage or a virtual dataset.

    The netCDF library follows these and does not say so, which would get round the allowed roots.
    """
    with library_call(file, kind), Path(file.path).open("rb") as stream:
        if stream.read(3) == b"CDF":  # a classic file, which cannot name another
            return
    h5py = import_library("h5py", "netcdf", file)

    with library_call(file, kind, KeyError), h5py.File(file.path, "r") as root:

        def name_if_external(name: str, link: Any) -> str | None:
            """Return the name of a link that leads to another file, which ends the search."""
            if isinstance(link, h5py.SoftLink):  # its target is visited under its own name
                return None
            if not isinstance(link, h5py.HardLink):
                return name
            node = root[name]
            is_external = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
            return name if is_external else None

        external = root.visititems_links(name_if_external)
    if external:
        raise OutsideError(
            f"{file.label} takes {external} from another file, which is not allowed where reading "
            "is restricted; save it as one whole file"
        )
