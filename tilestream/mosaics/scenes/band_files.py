"""The files that a user gives as bands are recorded so that any later call finds the same ones."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

from tilestream.io.readers.rasters.open_raster import exists, find_options
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.model.errors import TilestreamError
from tilestream.model.setting import has_path_marks
from tilestream.mosaics.request import absolute_location


def with_absolute_files(reading: Mapping[str, Any], address: Any) -> Mapping[str, Any]:
    """Return a scene's sensor and bands, with absolute paths for files in the current folder.

    A file in the scene's own folder comes first when it is read, and so keeps its relative name.
    """
    if "bands" not in reading:
        return reading
    bands = dict(reading["bands"])
    for role, choice in bands.items():
        path, _ = find_options(choice)
        # A bare name, such as `B4` or `3`, is that of one of the scene's bands.
        if has_path_marks(path) and exists(path) and not _is_beside(address, path):
            bands[role] = absolute_location(path) + choice[len(path) :]
    return {**reading, "bands": bands}


def _is_beside(address: Any, path: str) -> bool:
    """Return whether a path leads to a file from a scene's own folder."""
    if not isinstance(address, str):  # a Dataset
        return False
    # A scene that cannot be reached is reported when it is opened.
    with suppress(TilestreamError, OSError), ExitStack() as stack:
        folder = SceneFiles(address, stack, {}).folder
        return (folder / path).exists()
    return False
