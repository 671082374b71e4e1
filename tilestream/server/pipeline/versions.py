"""Jobs whose scenes have the same id and time. A mosaic holds only one: the last to arrive."""

from collections.abc import Sequence
from typing import NamedTuple

from tilestream.io.readers.registry import installed_readers
from tilestream.server.pipeline.ledger import Job, Ledger


class Sorted(NamedTuple):
    adding: list[Job]
    outdated: list[Job]
    refused: list[tuple[Job, str]]
    rivals: list[Job]  # whose products are to go, unless the mosaic keeps them


def one_each(jobs: Sequence[Job]) -> list[Job]:
    """The first version of each scene. The others wait for the next update."""
    latest_first = sorted(jobs, key=lambda job: job.created, reverse=True)
    return sorted({(job.scene_id, job.acquired): job for job in latest_first}.values())


def sort_out(jobs: Sequence[Job], ledger: Ledger) -> Sorted:
    found = Sorted([], [], [], [])
    for job in jobs:
        held = [other for other in ledger.versions(job) if other.state == "done"]
        others = [o for o in held if o.address != job.address and o.ground != job.ground]
        if others and not installed_readers().id_names_the_ground(job.scene_id or ""):
            why = f"job {others[0].id} has a scene {job.scene_id} of that time on other ground"
            found.refused.append((job, f"{why}; give each an id of its own"))
        elif any(other.created > job.created for other in held):
            found.outdated.append(job)
            found.rivals.append(job)
        else:
            found.adding.append(job)
            found.rivals.extend(held)
    return found
