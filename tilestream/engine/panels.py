"""Tracks which blocks of a scene are in a panel on the device, and which tasks use them.

A panel's buffers are a ring of rows, so a new block overwrites an older one of the same columns.
Its task must therefore wait for every task that uses the older block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tilestream.device.pool import Buffer
from tilestream.engine.scheduler import Task
from tilestream.model.grid import Window
from tilestream.plan.mosaic.warp import Panel


@dataclass
class PanelBlock:
    """One block of a scene in a panel.

    Attributes
    ----------
    tasks
        The task that reads or computes the block, followed by those that warp from it.
    is_empty
        Whether it is all no-data. This is known once the first task has run.
    """

    tasks: list[Task] = field(default_factory=list)
    is_empty: bool = False


@dataclass
class DevicePanel:
    """A panel on the device.

    Attributes
    ----------
    panel
        Its plan.
    buffers
        One buffer for each of the scene's variables.
    blocks
        The blocks that it will hold once the tasks admitted so far have run, by their windows.
    """

    panel: Panel
    buffers: Sequence[Buffer]
    blocks: dict[Window, PanelBlock] = field(default_factory=dict)

    def pop_overwritten_by(self, window: Window) -> list[PanelBlock]:
        """Remove and return the blocks whose rows in the ring a block at `window` overwrites."""
        first_row = self._row_in_ring(window)
        overwritten = []
        for other in list(self.blocks):
            if other.col != window.col:
                continue
            rows_below = self._row_in_ring(other) - first_row
            if -other.height < rows_below < window.height:
                overwritten.append(self.blocks.pop(other))
        return overwritten

    def _row_in_ring(self, window: Window) -> int:
        """Return the row of the buffers that holds the first row of a window."""
        return (window.row - self.panel.window.row) % self.panel.rows
