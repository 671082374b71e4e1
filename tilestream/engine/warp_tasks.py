"""The work of a warp's tasks: putting a block into a panel, and warping a patch from it.

All of this blocks, and runs in worker threads. `warps` decides what runs when.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.launches import PlacedBuffer, launch
from tilestream.engine.panels import DevicePanel, PanelBlock
from tilestream.engine.scheduler import Scheduler
from tilestream.engine.tiles import Tile
from tilestream.geometry.tie_points import CELL_WORDS, NOWHERE
from tilestream.model.errors import attributed_to_scene
from tilestream.model.grid import EMPTY_WINDOW, Index, Window
from tilestream.model.layer import chunk_of, is_all_fill
from tilestream.model.scene import Array
from tilestream.plan.bundle import Bundle
from tilestream.plan.mosaic.warp import Patch, WarpPlan
from tilestream.plan.mosaic.warp_code import START, TIES, WARPED


class WarpSink(Protocol):
    """The destination on the host of one scene's warped values."""

    def write(self, window: Window, values: Mapping[str, Array] | None) -> None:
        """Take the values of one window of the mosaic's grid.

        `values` has an array for each variable, valid only during the call. None means that all
        is fill. Several threads call this at once.
        """

    def close(self) -> None:
        """Finish, once every window has been written."""


class WarpDestination(NamedTuple):
    """A destination on the device for warped values, such as one scene's part of a stack.

    The layers of `bundle` lie one after another from `start` bytes into `buffer`. Each covers
    `window` of the mosaic's grid.
    """

    buffer: Buffer
    start: int
    window: Window
    bundle: Bundle


@dataclass(frozen=True)
class WarpTasks:
    """The work of the tasks of one scene's warp, with what they share.

    Attributes
    ----------
    warp_plan
        The plan of the warp.
    compute, constants
        The warp's compiled program, and its constant buffer.
    sink, destinations
        Where the results go, as in `Warp`.
    """

    scheduler: Scheduler
    warp_plan: WarpPlan
    compute: Compute
    constants: Buffer
    sink: WarpSink | None
    destinations: Mapping[Index, WarpDestination]

    def read_block(
        self,
        block: PanelBlock,
        window: Window,
        upload_buffers: Sequence[Buffer],
        targets: Mapping[str, PlacedBuffer],
    ) -> None:
        """Read a window of a scene's stored variables, and copy it into the panel.

        Each variable goes through its own upload buffer to its buffer of the panel in `targets`.
        """
        source = self.warp_plan.source
        block.is_empty = True
        for (name, band), buffer in zip(source.bands.items(), upload_buffers, strict=True):
            with (
                attributed_to_scene(source.name),
                self.scheduler.reading_into(buffer, name, band, window) as values,
            ):
                if block.is_empty:  # so far; it stays so only if every variable is no-data
                    first = values[0, 0]
                    is_nodata = np.isnan(first) or first in band.stored_nodata
                    block.is_empty = is_nodata and is_all_fill(values, first)
            target, target_window = targets[name]
            itemsize = band.raster.dtype.itemsize
            self.compute.copy(buffer, window, target, target_window, window, itemsize)

    def compute_block(
        self, block: PanelBlock, targets: Mapping[str, PlacedBuffer], tile: Tile
    ) -> None:
        """Compute a tile of the recipe into the panel, packed as its product would hold it.

        The tile's outputs are the panel's buffers in `targets` already. An empty tile does not
        write them, so they are filled with no-data here.
        """
        has_data = tile.compute()
        block.is_empty = not has_data
        if block.is_empty:
            code = self.warp_plan.code
            arrays = {code.arrays[name]: target for name, target in targets.items()}
            launch(self.compute, code.blank, self.constants, tile.window, arrays)

    def warp_patch(
        self,
        panel: DevicePanel | None,
        patch: Patch,
        blocks: Sequence[PanelBlock],
        tie_buffer: Buffer,
        results: Buffer,
    ) -> None:
        """Warp one patch, and deliver it to its destination on the device and to the sink.

        `blocks` are those of the panel that lie under the patch. A patch that the scene does not
        reach has neither. `tie_buffer` and `results` are the patch's own buffers.
        """
        bundle = self.warp_plan.warped
        region = patch.region
        destination = self.destinations.get(chunk_of(region))
        is_empty = all(block.is_empty for block in blocks)
        if is_empty:
            panel = None  # there is nothing to read, so a launch only writes no-data

        if destination and not self.sink and destination.bundle.offsets == bundle.offsets:
            # Nothing else needs the values, and the kernel writes just the layout that is wanted.
            self._launch(panel, patch, tie_buffer, destination)
        elif destination or not is_empty:
            # The values go to the patch's own buffer first. Even an empty patch is launched if it
            # has a destination, which must be filled with no-data.
            in_results = WarpDestination(buffer=results, start=0, window=region, bundle=bundle)
            self._launch(panel, patch, tie_buffer, in_results)
            if destination:
                _copy_bundle(self.compute, results, bundle, region, destination)

        if not self.sink:
            return
        if is_empty:
            self.sink.write(region, None)
            return
        span = self.scheduler.timeline.span
        size = region.size * bundle.pixel_bytes
        with (
            span("transfer", "an observation"),
            self.scheduler.transfer.reading(results, (size,), np.dtype("u1")) as data,
            span("write", "an observation"),
        ):
            self.sink.write(region, bundle.split(data, region.shape))

    def _launch(
        self,
        panel: DevicePanel | None,
        patch: Patch,
        tie_buffer: Buffer,
        destination: WarpDestination,
    ) -> None:
        """Upload a patch's tie points, launch the warp into a destination, and wait for it.

        Without a panel, every pixel is placed off the scene, and the results are all no-data.
        """
        code = self.warp_plan.code
        lattice = self.warp_plan.ties.lattice(patch.region)
        # Where the kernel will read nothing of an array, the tie buffer stands in for it.
        arrays = {
            TIES: (tie_buffer, lattice),
            WARPED: (destination.buffer, destination.window),
            START: (tie_buffer, Window(destination.start, 0, 0, 0)),  # only the row is used
        }
        if panel:
            for number, array in enumerate(code.arrays.values()):
                arrays[array] = (panel.buffers[number], panel.panel.kernel_window)
            table = self.warp_plan.table(patch, panel.panel)
        else:
            for array in code.arrays.values():
                arrays[array] = (tie_buffer, EMPTY_WINDOW)
            table = np.full((*lattice.shape, CELL_WORDS), NOWHERE, "i4")

        self.scheduler.transfer.upload(tie_buffer, table)
        with self.scheduler.timeline.span("device", "a warp"):
            queued = launch(self.compute, code.entry, self.constants, patch.region, arrays)
            self.compute.wait([queued])


def _copy_bundle(
    compute: Compute, source: Buffer, bundle: Bundle, region: Window, destination: WarpDestination
) -> None:
    """Copy the layers that a destination has, from a buffer that holds `bundle` over `region`.

    `Compute.copy` takes an array to begin at the start of its buffer. A layer that begins some
    rows into the buffer is therefore copied as if its window began that many rows further up.
    """
    window = destination.window
    for name, layer in destination.bundle.layers.items():
        itemsize = layer.dtype.itemsize
        source_rows_before = bundle.offsets[name] * region.height // itemsize
        target_bytes_before = destination.start + destination.bundle.offsets[name] * window.size
        target_rows_before = target_bytes_before // (itemsize * window.width)
        source_window = region.moved(down=-source_rows_before)
        target_window = window.moved(down=-target_rows_before)
        compute.copy(source, source_window, destination.buffer, target_window, region, itemsize)
