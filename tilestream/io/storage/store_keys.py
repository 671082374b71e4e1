"""The names of the files that tilestream writes in a Zarr store.

A key is a file's path from the store's root. A file with any other key is someone else's, so a
store that holds one is never replaced.
"""

import re

from tilestream.io.storage.locations import ROOT_DOCUMENTS, UNFINISHED

REPLACED = ".replaced"  # the folder within a new store that holds the old one until it is removed

# What may lie at the root beside the arrays. macOS leaves a .DS_Store in any folder that it shows.
ROOT_NAMES = {
    *ROOT_DOCUMENTS,
    *(f"{name}.tmp" for name in ROOT_DOCUMENTS),
    UNFINISHED,
    f"{UNFINISHED}.tmp",
    REPLACED,
    ".DS_Store",
}

_OWN_KEY = re.compile(
    r"""
    (\d+/)?                                     # a level of overviews
    [^/]+/                                      # an array, a group, or a folder of a mosaic
    (
        (?P<chunk>
            c(/\d+){2,3}                        # lst/c/0/1 in Zarr v3
          | \d+(\.\d+){1,2}                     # lst/0.1 in Zarr v2
        )
      | zarr\.json | \.zarray | \.zattrs | \.zgroup
      | c(/0)? | 0                              # the one chunk of a scalar or a 1-D coordinate
      | (?<=^catalog/) (scenes | stac | parts/[0-9a-f]+) \.json
      | (?<=^observations/) [0-9a-f]{2}/[0-9a-f]+
    )
    (\.tmp)?                                    # while it is being written
    """,
    re.VERBOSE,
)


def is_own_key(key: str) -> bool:
    """Return whether tilestream could have written a file with this key, below the root."""
    return _OWN_KEY.fullmatch(key) is not None


def is_chunk(key: str) -> bool:
    """Return whether a key is that of a chunk of an array with two or three dimensions."""
    match = _OWN_KEY.fullmatch(key)
    return match is not None and match["chunk"] is not None


def is_zarr_metadata(key: str) -> bool:
    """Return whether a key is that of a `zarr.json`, or of one of version 2's `.z` files."""
    return re.search(r"(zarr\.json|\.z[a-z]+)$", key) is not None
