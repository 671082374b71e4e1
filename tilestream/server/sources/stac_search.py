"""A STAC search, repeated from a durable cursor."""

import json
import re
from contextlib import closing
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tilestream.io.storage.file_names import is_included
from tilestream.io.storage.locations import redact
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.server.config import Pipeline, Search
from tilestream.server.sources.base import Intake
from tilestream.server.sources.stac_items import Item
from tilestream.server.sources.stac_pages import Api

CURSOR = "stac cursor"
EARLIEST = datetime(1900, 1, 1)


class StacSearch:
    """The cursor is the latest acquisition in any search that was read and offered in full."""

    def __init__(self, search: Search, pipeline: Pipeline, intake: Intake, folder: Path) -> None:
        if not find_spec("pystac_client"):
            raise InputError("stac needs pystac-client; `pip install 'tilestream[stac]'`")
        self.name, self.arriving = redact(search.url), False
        self._search, self._pipeline, self._intake, self._folder = search, pipeline, intake, folder
        self._start = parse_time("stac.start", search.start) if search.start else None
        self._end = _end(search.end) if search.end else None
        if self._start and self._end and _text(self._start)[: len(self._end)] > self._end:
            raise InputError(f"stac.end {search.end} is before stac.start {search.start}")
        terms = [self.name, search.model_dump(exclude={"url", "look_back"}), pipeline.include]
        self._terms = sha256(json.dumps(terms, sort_keys=True, default=str).encode()).hexdigest()

    def look(self) -> float:
        pause = self._pipeline.interval or 60.0
        began = datetime.now(UTC).replace(tzinfo=None)
        cursor = newest = self._cursor(began)
        seen: set[int] = set()  # or an id that is listed twice would be a new version each time
        try:
            with closing(Api(self._search.url)) as api:
                for item in (Item(*found) for found in api.items(self._terms_from(cursor))):
                    if hash(item.file) not in seen and not self._offer(item):
                        return pause
                    seen.add(hash(item.file))
                    if acquired := item.acquired:
                        newest = min(max(acquired, newest or EARLIEST), began)
        finally:
            self.arriving = False
        if newest and newest != cursor:
            self._intake.remember(CURSOR, f"{self._terms} {newest.isoformat()}")
        return pause

    def _cursor(self, now: datetime) -> datetime | None:
        terms, _, moment = (self._intake.recall(CURSOR) or "").partition(" ")
        return min(datetime.fromisoformat(moment), now) if terms == self._terms else None

    def _terms_from(self, cursor: datetime | None) -> dict[str, Any]:
        search, start = self._search, self._start
        if cursor and cursor - EARLIEST > (back := timedelta(days=search.look_back)):
            start = max(cursor - back, start or EARLIEST)
        if start and self._end and _text(start)[: len(self._end)] > self._end:
            start = self._start  # an item that spans the end has carried the cursor past it
        span = f"{_text(start) if start else '..'}/{self._end or '..'}"
        return {
            "collections": search.collections,
            "bbox": search.bbox,
            "query": json.loads(json.dumps(search.query, default=_stated)) or None,
            "datetime": span if start or self._end else None,
        }

    def _offer(self, item: Item) -> bool:
        if not is_included(item.id, self._pipeline.include):
            return True
        path = self._folder.resolve() / item.file
        if not item.signature.supersedes(self._intake.known(str(path))):
            item.refresh(path)
            return True
        self.arriving = True
        item.save(path)
        return self._intake.offer(str(path), item.signature)


def _text(moment: datetime) -> str:
    return f"{moment.isoformat(timespec='seconds')}Z"


def _stated(value: Any) -> str:
    """TOML's dates, for JSON."""
    return str(value.isoformat())


def _end(given: str) -> str:
    """A bare year, month or day stays one, and pystac-client then includes all of it."""
    text = _text(parse_time("stac.end", given))
    if re.fullmatch(r"\d{4}([-/.]\d\d?){0,2}", given.strip()):
        return text[: 4 + 3 * len(re.findall(r"[-/.]", given))]
    return text
