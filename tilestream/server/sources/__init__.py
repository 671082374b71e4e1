"""Where scenes come from: folders, object stores and STAC searches."""

from pathlib import Path

from tilestream.server.config import Pipeline
from tilestream.server.sources.base import Intake, Source
from tilestream.server.sources.identity import identify
from tilestream.server.sources.stac_search import StacSearch
from tilestream.server.sources.watch import Watch

__all__ = ["identify", "sources_of"]


def sources_of(pipeline: Pipeline, intake: Intake, folder: Path) -> list[Source]:
    """Nothing is read or made before the first look. `folder` is the pipeline's own."""
    places = dict.fromkeys(filter(None, [pipeline.watch, pipeline.poll]))
    sources: list[Source] = [Watch(place, pipeline, intake) for place in places]
    if pipeline.stac:
        sources.append(StacSearch(pipeline.stac, pipeline, intake, folder / "items"))
    return sources
