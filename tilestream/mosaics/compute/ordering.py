"""These functions order and group the scenes and chunks of some work, so that neighbours are near.

The order affects only time and memory, and never a result.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from tilestream.model.grid import bounding_window
from tilestream.model.layer import CHUNK
from tilestream.mosaics.storage.records import ChunkKey, SceneRecord

CELL_SIDE = CHUNK // 2  # pixels; scenes are sorted by the cell that holds their centre


def sort_by_place(scenes: Iterable[SceneRecord]) -> list[SceneRecord]:
    """Sort scenes down each column of cells, from the left of the mosaic to its right.

    Neighbours then follow one another, so a map or a DEM that they share is still on the device.
    """
    return sorted(scenes, key=_place_key)


def _place_key(scene: SceneRecord) -> tuple[int, int, int, str]:
    """Return the column and row of the cell at a scene's centre, and then what breaks ties."""
    box = bounding_window(scene.footprint)
    centre_row = box.row + box.height // 2
    centre_col = box.col + box.width // 2
    return centre_col // CELL_SIDE, centre_row // CELL_SIDE, centre_col, scene.source


def sort_in_z_order(keys: Iterable[ChunkKey]) -> list[ChunkKey]:
    """Sort chunks by period, and then so that those under one chunk of an overview are together.

    Few chunks then wait in memory for the others of their overview.
    """
    return sorted(keys, key=_z_order_key)


def _z_order_key(key: ChunkKey) -> tuple[int, int]:
    """Return a chunk's period, and the number whose bits are its row's and column's in turn."""
    step, (row, col) = key
    # Reading binary digits in base 4 puts a zero bit between each two.
    spread_row = int(f"{row:b}", 4)
    spread_col = int(f"{col:b}", 4)
    return step, 2 * spread_row + spread_col


def split_in_two(keys: Sequence[ChunkKey]) -> tuple[list[ChunkKey], list[ChunkKey]]:
    """Split two or more chunks at the middle of their extent, keeping their order.

    Chunks of several periods are split by period, since those share no scene. Otherwise the split
    is across the longer side of the box around them.
    """
    positions = np.array([(step, row, col) for step, (row, col) in keys])
    extents = np.ptp(positions, axis=0)
    has_several_periods = extents[0] > 0
    axis = 0 if has_several_periods else np.argmax(extents)
    along_axis = positions[:, axis]
    is_in_first_half = 2 * along_axis <= along_axis.min() + along_axis.max()
    first = [keys[number] for number in np.flatnonzero(is_in_first_half).tolist()]
    second = [keys[number] for number in np.flatnonzero(~is_in_first_half).tolist()]
    return first, second
