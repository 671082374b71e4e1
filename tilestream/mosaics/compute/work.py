"""Work is the computing that an update needs, in a form that devices and workers can share."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from tilestream.mosaics.compute.chunks import parent_of
from tilestream.mosaics.storage.records import ChunkKey, MosaicSpec, Observation, SceneRecord

TASKS_PER_WORKER = 4  # the number to aim for, so that workers finish at about the same time
MAX_SCENES_PER_TASK = 8
MAX_BLOCK_LEVEL = 2  # a task composites at most one chunk of this level, so 4 x 4 of the mosaic's

SceneWarnings = list[tuple[str, str]]  # the recipe's warnings: each is a scene's source and a text


@dataclass(frozen=True)
class Work:
    """Observations to make and store, then chunks to composite, and then their overviews.

    Attributes
    ----------
    spec
        The mosaic's spec.
    levels
        The levels to write, where 0 is the mosaic itself and the others are its overviews.
    to_observe
        The scenes whose observations are to be made and stored.
    chunks
        The chunks to composite, each with the scenes under it, in order. A scene that has no stored
        observation, and is not in `to_observe`, is warped only for as long as a block of
        chunks needs it.
    staged
        Chunks of the first of the `levels` that are staged already, and need only their overviews.
    """

    spec: MosaicSpec
    levels: range
    to_observe: Sequence[SceneRecord] = ()
    chunks: Mapping[ChunkKey, Sequence[SceneRecord]] = field(default_factory=dict)
    staged: Collection[ChunkKey] = ()

    @property
    def scenes(self) -> dict[str, SceneRecord]:
        """A new dictionary of all the scenes that the work involves, by source."""
        by_source = {}
        for scenes in (*self.chunks.values(), self.to_observe):
            for scene in scenes:
                by_source[scene.source] = scene
        return by_source

    def with_observations(self, observations: Mapping[str, Observation]) -> "Work":
        """Return the work that is left once these observations, by source, have been stored."""
        updated = self.scenes
        for source, observation in observations.items():
            if source in updated:
                updated[source] = updated[source].replaced(observation=observation)
        to_observe = [scene for scene in self.to_observe if scene.source not in observations]
        chunks = {}
        for key, scenes in self.chunks.items():
            chunks[key] = [updated[scene.source] for scene in scenes]
        return replace(self, to_observe=to_observe, chunks=chunks)


class Journal(Protocol):
    """A listener for each step of some work that has been staged. Several threads call it."""

    def observed(self, source: str, observation: Observation) -> None:
        """Record that a scene's observation has been staged."""

    def composited(self, chunk: ChunkKey, files: Sequence[str]) -> None:
        """Record that a chunk is done. `files` has the key of each layer's file, staged or not."""


@dataclass
class MemoryJournal:
    """A journal that keeps its steps in memory, and passes them on to `forward_to` if it is set."""

    forward_to: Journal | None = None
    observations: dict[str, Observation] = field(default_factory=dict)
    chunks: dict[ChunkKey, Sequence[str]] = field(default_factory=dict)

    def observed(self, source: str, observation: Observation) -> None:
        self.observations[source] = observation
        if self.forward_to:
            self.forward_to.observed(source, observation)

    def composited(self, chunk: ChunkKey, files: Sequence[str]) -> None:
        self.chunks[chunk] = files
        if self.forward_to:
            self.forward_to.composited(chunk, files)


class CompositingTasks(NamedTuple):
    """The tasks that composite some chunks. All of `blocks` must end before `overviews` begin.

    Each of `blocks` composites a square of chunks, and writes the overviews that lie within it.
    Each of `overviews` writes the coarser levels of one period.
    """

    blocks: list[Work]
    overviews: list[Work]


def observing_tasks(work: Work, workers: int) -> list[Work]:
    """Split the observations of some work into tasks of a few scenes, for so many workers."""
    even_share = len(work.to_observe) // (TASKS_PER_WORKER * workers)
    scenes_per_task = min(max(even_share, 1), MAX_SCENES_PER_TASK)
    tasks = []
    for start in range(0, len(work.to_observe), scenes_per_task):
        scenes = work.to_observe[start : start + scenes_per_task]
        tasks.append(Work(work.spec, levels=range(1), to_observe=scenes))
    return tasks


def compositing_tasks(work: Work, workers: int) -> CompositingTasks:
    """Split the chunks of some work, and their overviews, into tasks for so many workers.

    A block is all that lies under one chunk of a coarser level, so its task can write every level
    up to that one. Blocks are as large as still leaves enough tasks for the workers.
    """
    keys = sorted({*work.chunks, *work.staged})
    level = min(MAX_BLOCK_LEVEL, work.levels[-1])
    blocks = _group_by_parent(keys, level)
    while level > 0 and len(blocks) < TASKS_PER_WORKER * workers:
        level -= 1
        blocks = _group_by_parent(keys, level)

    block_tasks = []
    for block in blocks.values():
        chunks = {key: work.chunks[key] for key in block if key in work.chunks}
        staged = [key for key in block if key not in chunks]
        block_tasks.append(Work(work.spec, levels=range(level + 1), chunks=chunks, staged=staged))
    return CompositingTasks(block_tasks, _overview_tasks(work, level, blocks))


def _group_by_parent(keys: Iterable[ChunkKey], level: int) -> dict[ChunkKey, list[ChunkKey]]:
    """Group some of the mosaic's chunks by the chunk of `level` that each is part of."""
    groups: defaultdict[ChunkKey, list[ChunkKey]] = defaultdict(list)
    for key in keys:
        groups[parent_of(key, level)].append(key)
    return groups


def _overview_tasks(work: Work, level: int, staged: Iterable[ChunkKey]) -> list[Work]:
    """Return a task for each period, which makes the levels above some staged chunks of `level`."""
    levels = work.levels[level:]
    if len(levels) <= 1:
        return []
    by_step: defaultdict[int, list[ChunkKey]] = defaultdict(list)
    for step, index in staged:
        by_step[step].append((step, index))
    return [Work(work.spec, levels, staged=keys) for keys in by_step.values()]
