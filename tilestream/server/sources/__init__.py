"""Where scenes come from: folders, object stores and STAC searches.

`base` says what a source is. `watch` is the source for folders and prefixes, and `stac_search` that
for STAC APIs. `identity` serves scenes that are submitted over HTTP.
"""

from pathlib import Path

from tilestream.server.config import Pipeline
from tilestream.server.sources.base import Intake, Source
from tilestream.server.sources.identity import identify
from tilestream.server.sources.stac_search import StacSearch
from tilestream.server.sources.watch import Watch

__all__ = ["identify", "sources_of"]


def sources_of(pipeline: Pipeline, intake: Intake, folder: Path) -> list[Source]:
    """Return a pipeline's sources, which read and make nothing before their first look.

    `folder` is the pipeline's own within the state folder. STAC items are saved there.
    """
    distinct_locations = dict.fromkeys(pipeline.listed_locations)
    sources: list[Source] = [Watch(location, pipeline, intake) for location in distinct_locations]
    if pipeline.stac:
        sources.append(StacSearch(pipeline.stac, pipeline, intake, folder / "items"))
    return sources
