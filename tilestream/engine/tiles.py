"""Computes one tile of one pass: decode, upload, launch, download, encode.

All of this blocks, and runs in a worker thread.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.block_cache import CachedBlock
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.launches import launch
from tilestream.engine.scheduler import Scheduler
from tilestream.model.grid import Index, Window
from tilestream.model.layer import is_all_fill
from tilestream.model.quality import BIT, Rule
from tilestream.model.scene import Array
from tilestream.plan.graph import QaMask, Read
from tilestream.plan.planner import Plan
from tilestream.plan.schedule.launches import DeviceArray, InputKey, Pass, TileInput

_QA_SAMPLE_STEPS = (97, 7, 1)  # pixels between the samples of a QA block, from sparse to all


class TileSink(Protocol):
    """The destination of a run's output tiles."""

    def pending(self, window: Window) -> bool:
        """Return whether the window still has to be computed."""

    def write(self, name: str, window: Window, values: Array | None) -> None:
        """Take one window of the output `name`.

        `values` is valid only during the call, and None means that all is fill. Several threads
        call this at once.
        """


def block_key(plan: Plan, scene_name: str | None, read: Read, index: Index) -> Hashable:
    """Return the key of a raster's block in the block cache.

    The scenes of one run have the same settings. The key of a raster that they all share
    therefore names no scene, and each finds the blocks that the others have loaded.
    """
    owner = None if read.shared else scene_name
    return owner, read.name, plan.layout.block(read, index)


@lru_cache(maxsize=16)
def _masking_table(rules: tuple[Rule, ...] | None, nodata: tuple[Any, ...], mask: int) -> Array:
    """Return a table that says, for each 16-bit QA word, whether it raises a flag of `mask`.

    Without `rules`, the words are tilestream's flags already. Those in `nodata` mean fill.
    """
    qa_words = np.arange(1 << 16)
    if rules is None:
        flags = qa_words.copy()
    else:
        flags = np.zeros_like(qa_words)
        for rule in rules:
            bit_field = (qa_words >> rule.first) & ((1 << rule.width) - 1)
            flags[(rule.low <= bit_field) & (bit_field <= rule.high)] |= BIT[rule.flag]
    flags[list(nodata)] = BIT["fill"]
    return np.asarray((flags & mask) != 0)


def _masks_every_pixel(qa_words: Array, qa: QaMask, mask: int) -> bool:
    """Return whether every word of a QA block raises a flag of `mask`.

    The usual answer is no, so sparse samples are tried first. For any type but uint16 it is no.
    """
    if qa_words.dtype != np.uint16:
        return False
    is_masked = _masking_table(qa.rules, qa.read.band.stored_nodata, mask)
    return all(is_masked.take(qa_words[::step, ::step]).all() for step in _QA_SAMPLE_STEPS)


@dataclass(frozen=True)
class PassState:
    """What the tiles of one pass share on one device.

    Attributes
    ----------
    scene_name
        The scene's name where the scheduler serves several scenes, and otherwise None.
    compute
        The plan's compiled program.
    constants
        The constant buffer, which has the numbers that the pass's kernels read.
    totals
        The buffer that each of the pass's reductions adds to.
    """

    plan: Plan
    pass_: Pass
    scene_name: str | None
    scheduler: Scheduler
    compute: Compute
    constants: Buffer
    totals: Mapping[DeviceArray, Buffer]
    intermediates: Intermediates


class Tile:
    """One tile of one pass, whose buffers and blocks have been reserved.

    Attributes
    ----------
    window
        The tile's own pixels, without any margin.
    buffers
        The buffers that the tile fills, by array. An input that is just one block has none.
    windows
        The window that the buffer of each array covers. Those of inputs are added as they load.
    """

    def __init__(self, state: PassState, index: Index, buffers: dict[DeviceArray, Buffer]) -> None:
        self.pass_state = state
        self._pass = state.pass_
        self._layout = state.plan.layout
        self._transfer = state.scheduler.transfer
        self._span = state.scheduler.timeline.span
        self.index = index
        self.window = self._layout.tiles[index]
        self.buffers = buffers
        self.windows = {
            array: self.window.grown(array.margin) for array in self._pass.written_arrays
        }
        self._block_buffers: dict[DeviceArray, Buffer] = {}  # of inputs that are just one block

    def compute(self) -> bool:
        """Compute the tile, leaving its results on the device, and return whether it had data.

        A tile without data is all fill. Nothing is launched for it, so its buffers are not set.
        """
        # A pass that saves arrays takes no short cut, since windows may carry values over gaps.
        may_skip = not self._pass.saved
        if may_skip and self._is_empty():
            return False
        is_masked = may_skip and self._is_masked()

        qa = self._pass.qa
        for tile_input in self._pass.tile_inputs.values():
            if is_masked and qa and tile_input.read is not qa.read:
                # No value of this input reaches a result, so its block is passed unread.
                block = self._block(tile_input.read, self.index)
                self.windows[tile_input.array] = self.window
                self._block_buffers[tile_input.array] = block.buffers[0]
            else:
                self._load_input(tile_input)
        with self._span("device", "a tile"):
            self._launch()
        return True

    def save(self) -> None:
        """Compute a tile of an earlier pass, and save the arrays that later passes read."""
        self.compute()
        shape = self.window.shape
        for array in self._pass.saved:
            with (
                self._span("transfer", array.name),
                self._transfer.reading(self.buffers[array], shape, array.dtype) as values,
            ):
                self.pass_state.intermediates.put(
                    self.pass_state.scene_name, array.name, self.window, values
                )

    def write(self, sink: TileSink) -> bool:
        """Compute a tile of the last pass, give it to the sink, and return whether it had data."""
        has_data = self.compute()
        shape = self.window.shape
        for name, array in self._pass.outputs.items():
            if not has_data:
                sink.write(name, self.window, None)
                continue
            with (
                self._span("transfer", name),
                self._transfer.reading(self.buffers[array], shape, array.dtype) as values,
                self._span("write", name),
            ):
                sink.write(name, self.window, values)
        return has_data

    def _block(self, read: Read, index: Index) -> CachedBlock:
        """Return one of the blocks that the tile holds, whether or not it is loaded."""
        key = block_key(self.pass_state.plan, self.pass_state.scene_name, read, index)
        return self.pass_state.scheduler.blocks[key]

    def _is_empty(self) -> bool:
        """Return whether every pixel is known to be fill.

        A QA band tells this without the other bands being read. In a scene that has none, the
        tile is empty if all the scene's bands are no-data there.
        """
        qa = self._pass.qa
        if qa and not self._is_gathered(qa.read):
            qa_word = self._load_block(qa.read, self.index).uniform_value
            if qa_word is not None and qa.flags(qa_word) & BIT["fill"]:
                return True
        bands = self._pass.fill_bands
        # The bands cannot tell if the scene has a QA band, or if they are on another grid, whose
        # blocks do not match the tile.
        if self.pass_state.plan.graph.qa or not bands or bands[0].ties:
            return False
        return all(
            self._load_block(band.read, self.index).uniform_value is not None for band in bands
        )

    def _is_gathered(self, read: Read) -> bool:
        """Return whether the pass reads a raster only by gathering, and not on the tile's grid."""
        return InputKey(read, is_gathered=False) not in self._pass.tile_inputs

    def _is_masked(self) -> bool:
        """Return whether QA masks every pixel, as under a cloud, so that no band need be read.

        That holds only if no result needs a neighbour's value, and the pass masks by all the
        run's flags. `_is_empty` must have loaded the QA block.
        """
        qa = self._pass.qa
        if not qa or self._pass.mask != self.pass_state.plan.graph.mask:
            return False
        for tile_input in self._pass.tile_inputs.values():
            if tile_input.ties or tile_input.array.margin:
                return False
        return self._block(qa.read, self.index).all_masked

    def _load_block(self, read: Read, index: Index) -> CachedBlock:
        """Return a block with its values on the device, reading them unless another tile has."""
        state = self.pass_state
        block = self._block(read, index)
        with block.load_lock:
            if block.loaded:
                return block
            window = self._layout.block(read, index)
            read_saved = None
            if read.saved:
                read_saved = partial(state.intermediates.get, state.scene_name, read.name)
            with state.scheduler.reading_into(
                block.buffers[0], read.name, read.band, window, read_saved
            ) as values:
                self._classify_block(block, read, values)
            block.loaded = True
            # Of several scenes, the next may read the same block of a raster that they share.
            block.reusable = bool(state.scene_name) and read.shared
        return block

    def _classify_block(self, block: CachedBlock, read: Read, values: Array) -> None:
        """Note whether a block that has just been read is uniform, and whether it masks all."""
        qa = self._pass.qa
        is_qa = qa is not None and read is qa.read
        first = values[0, 0]
        # A band that has one valid value throughout must be computed anyway, so is not tested.
        is_worth_testing = is_qa or np.isnan(first) or first in read.band.stored_nodata
        is_uniform = is_worth_testing and is_all_fill(values, first)
        block.uniform_value = float(first) if is_uniform else None
        if qa and is_qa:
            qa_words = values[:1, :1] if is_uniform else values
            block.all_masked = _masks_every_pixel(qa_words, qa, self.pass_state.plan.graph.mask)

    def _load_input(self, tile_input: TileInput) -> None:
        """Put on the device what the tile needs of one raster.

        If that is just one block, the kernel reads the block in place. Otherwise the parts of
        the blocks are copied, on the device, into a buffer of the tile's own.
        """
        read = tile_input.read
        array = tile_input.array
        window = self._layout.window(tile_input, self.index)
        self.windows[array] = window
        for part in self._layout.parts(tile_input, self.index):
            block_buffer = self._load_block(read, part.block).buffers[0]
            # The input is just this block, so it has no buffer to copy into.
            if array not in self.buffers:
                self._block_buffers[array] = block_buffer
                continue
            # Past the seam of a raster that circles the globe, the block lies a turn further on.
            shifted_window = window.moved(right=-part.shift)
            self.pass_state.compute.copy(
                block_buffer,
                self._layout.block(read, part.block),
                self.buffers[array],
                shifted_window,
                part.window,
                array.dtype.itemsize,
            )
        # A gathered raster also needs the tie points that place the tile on it.
        if tile_input.ties and tile_input.table:
            region = self._layout.region(self.index, array.margin)
            self.windows[tile_input.table] = tile_input.ties.lattice(region)
            with self._span("read", "tie points"):
                _, table = tile_input.ties.locate(region, tile_input.reach)
            self._transfer.upload(self.buffers[tile_input.table], table)

    def _launch(self) -> None:
        """Launch the pass's kernels on the tile, in order, and wait for them."""
        state = self.pass_state
        compute = state.compute
        buffers = {**self.buffers, **self._block_buffers, **state.totals}
        copies = self._layout.copies(self._pass)
        for reduction in self._pass.reductions:
            # Totals are on no grid. Their window only tells the kernel their shape.
            self.windows[reduction.array] = Window(0, 0, copies, reduction.slots)
        for array in self._pass.kept.values():
            # No launch writes the part of a margin that lies beyond the scene.
            if self.windows[array] != self._layout.region(self.index, array.margin):
                compute.fill(buffers[array], np.float32("nan"))

        launches = []
        for entry in state.plan.program.passes[self._pass].entries:
            region = self._layout.region(self.index, entry.margin)
            arrays = {array: (buffers[array], self.windows[array]) for array in entry.arrays}
            adds_to_totals = any(array in state.totals for array in entry.arrays)
            entry_copies = copies if adds_to_totals else 0
            launches.append(launch(compute, entry, state.constants, region, arrays, entry_copies))
        # Waiting here keeps a download from holding up its queue until the kernels are done.
        compute.wait(launches)
