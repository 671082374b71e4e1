"""The computing that an update needs, in a form that can be shared among devices and workers."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from tilestream.mosaics.compute.chunks import parent_of
from tilestream.mosaics.storage.records import ChunkKey, MosaicSpec, Observation, SceneRecord

WIDEST_BLOCK = 2  # halvings, so 4 x 4 chunks
TASKS_PER_WORKER = 4
MOST_SCENES = 8  # in one task


@dataclass(frozen=True)
class Work:
    """Observations to make and store, then chunks to composite, then their overviews.

    `chunks` has the scenes under each, in order. A scene that has no stored observation, and is not
    among those to `observe`, is warped only for as long as a block of chunks needs it. `staged` are
    chunks of the first of the `levels` that need only their overviews. `levels` are those to write,
    with 0 for the mosaic itself.
    """

    design: MosaicSpec
    levels: range
    observe: Sequence[SceneRecord] = ()
    chunks: Mapping[ChunkKey, Sequence[SceneRecord]] = field(default_factory=dict)
    staged: Collection[ChunkKey] = ()

    @property
    def scenes(self) -> dict[str, SceneRecord]:
        """All that it involves, by source."""
        under = (entry for entries in self.chunks.values() for entry in entries)
        return {entry.source: entry for entry in (*under, *self.observe)}

    def having(self, observations: Mapping[str, Observation]) -> "Work":
        """What is left once these observations, by their sources, are stored."""
        scenes = self.scenes
        for source, observation in observations.items():
            if source in scenes:
                scenes[source] = scenes[source].changed(observation=observation)
        return replace(
            self,
            observe=[entry for entry in self.observe if entry.source not in observations],
            chunks={key: [scenes[e.source] for e in under] for key, under in self.chunks.items()},
        )


class Journal(Protocol):
    """Is told of each step that is staged. It is called from several threads."""

    def observed(self, source: str, observation: Observation) -> None: ...

    def composited(self, chunk: ChunkKey, files: Sequence[str]) -> None: ...


def observing_tasks(work: Work, workers: int) -> list[Work]:
    """The observations of some work, a few scenes to a task."""
    size = min(max(len(work.observe) // (TASKS_PER_WORKER * workers), 1), MOST_SCENES)
    starts = range(0, len(work.observe), size)
    return [Work(work.design, range(1), observe=work.observe[n : n + size]) for n in starts]


def compositing_tasks(work: Work, workers: int) -> tuple[list[Work], list[Work]]:
    """The chunks of some work in square blocks, and the overviews that are left after those.

    A block is one chunk of a coarser level, so its task writes all the levels up to that one.
    """
    for level in range(min(WIDEST_BLOCK, work.levels[-1]), -1, -1):
        blocks: defaultdict[ChunkKey, list[ChunkKey]] = defaultdict(list)
        for key in sorted({*work.chunks, *work.staged}):
            blocks[parent_of(key, level)].append(key)
        if len(blocks) >= TASKS_PER_WORKER * workers:
            break
    tasks = []
    for keys in blocks.values():
        chunks = {key: work.chunks[key] for key in keys if key in work.chunks}
        staged = [key for key in keys if key not in chunks]
        tasks.append(Work(work.design, range(level + 1), chunks=chunks, staged=staged))

    periods: defaultdict[int, list[ChunkKey]] = defaultdict(list)
    for key in blocks:
        periods[key[0]].append(key)
    coarser = work.levels[level:]
    overviews = [Work(work.design, coarser, staged=keys) for keys in periods.values()]
    return tasks, overviews if len(coarser) > 1 else []
