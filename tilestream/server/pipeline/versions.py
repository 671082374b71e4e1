"""Versions of one scene: jobs whose scenes have the same id and time.

A mosaic holds only one of them, the last to arrive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tilestream.io.readers.registry import installed_readers
from tilestream.server.pipeline.ledger import Job, Ledger


@dataclass(frozen=True)
class ComparedBatch:
    """The jobs of a batch, by how they compare with the versions that are done already.

    Attributes
    ----------
    to_add
        The jobs whose products are to be added to the mosaic.
    outdated
        The jobs of which a later version is done. They need not be added.
    refused
        The jobs that cannot be added, each with a message that says why.
    superseded
        The jobs whose products are to be deleted, unless the mosaic keeps them: the outdated ones,
        and the other versions of those that are to be added.
    """

    to_add: list[Job] = field(default_factory=list)
    outdated: list[Job] = field(default_factory=list)
    refused: list[tuple[Job, str]] = field(default_factory=list)
    superseded: list[Job] = field(default_factory=list)


def earliest_of_each_scene(jobs: Sequence[Job]) -> list[Job]:
    """Return each scene's first version, in the order of ids. Others wait for the next batch."""
    earliest = {}
    for job in sorted(jobs, key=lambda job: job.created, reverse=True):
        earliest[job.scene_id, job.acquired] = job  # in place of any later one
    return sorted(earliest.values(), key=lambda job: job.id)


def compare_with_done(jobs: Sequence[Job], ledger: Ledger) -> ComparedBatch:
    """Decide for each job of a batch whether its product is to be added to the mosaic."""
    batch = ComparedBatch()
    for job in jobs:
        done = [other for other in ledger.other_versions(job) if other.state == "done"]
        other_scene = _find_other_scene_with_same_id(job, done)
        if other_scene:
            message = (
                f"job {other_scene.id} has a scene {job.scene_id} of that time on other ground; "
                "give each an id of its own"
            )
            batch.refused.append((job, message))
        elif any(other.created > job.created for other in done):
            batch.outdated.append(job)
            batch.superseded.append(job)
        else:
            batch.to_add.append(job)
            batch.superseded.extend(done)
    return batch


def _find_other_scene_with_same_id(job: Job, other_versions: Sequence[Job]) -> Job | None:
    """Return a job that seems to be of another scene, though it has the same id and time.

    That is one from another address and on another grid, unless the id itself names the place.
    """
    for other in other_versions:
        is_on_other_grid = other.ground != job.ground  # the column `ground` describes the grid
        is_elsewhere = other.address != job.address and is_on_other_grid
        if is_elsewhere and not installed_readers().id_names_the_ground(job.scene_id or ""):
            return other
    return None
