"""The cache folder, which holds what can be made again: compiled programs and tunings."""

import os
from pathlib import Path
from tempfile import NamedTemporaryFile

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """Return the folder that `TILESTREAM_CACHE` names, or else the user's usual cache folder."""
    return Path(os.environ.get("TILESTREAM_CACHE") or user_cache_path("tilestream"))


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file so that no reader sees a part of it, even if other processes write it too."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(data)
    Path(file.name).replace(path)
