"""A STAC search as a source of scenes. It is repeated from a cursor that outlasts restarts."""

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
from tilestream.server.sources.stac_items import SearchItem
from tilestream.server.sources.stac_pages import StacApi

DEFAULT_INTERVAL = 60.0  # seconds between searches
CURSOR_KEY = "stac cursor"  # its value is a digest of the search's terms, a space, and the cursor
EARLIEST = datetime(1900, 1, 1)  # before any acquisition
_OPEN_END = ".."  # in a STAC range of times
_BARE_DATE = re.compile(r"\d{4}([-/.]\d\d?){0,2}")  # such as 2020, 2020-06 or 2020/6/1


class StacSearch:
    """A source of scenes that searches a STAC API, and saves each new item in `folder`.

    Its cursor is the latest acquisition time in any search that was read and offered in full. The
    next search starts `look_back` days before that. Times are in UTC, without a time zone.
    """

    def __init__(self, search: Search, pipeline: Pipeline, intake: Intake, folder: Path) -> None:
        if not find_spec("pystac_client"):
            raise InputError("stac needs pystac-client; `pip install 'tilestream[stac]'`")
        self.name = redact(search.url)
        self.arriving = False
        self._search = search
        self._pipeline = pipeline
        self._intake = intake
        self._folder = folder

        self._start = parse_time("stac.start", search.start) if search.start else None
        self._end = _format_end(search.end) if search.end else None
        if self._start and self._is_after_end(self._start):
            raise InputError(f"stac.end {search.end} is before stac.start {search.start}")

        # A cursor holds only for the terms that it was reached with.
        terms = [self.name, search.model_dump(exclude={"url", "look_back"}), pipeline.include]
        terms_text = json.dumps(terms, sort_keys=True, default=str)
        self._terms_digest = sha256(terms_text.encode()).hexdigest()

    def look(self) -> float:
        """Search, offer the new items, and return the seconds until the next look."""
        interval = self._pipeline.interval or DEFAULT_INTERVAL
        now = datetime.now(UTC).replace(tzinfo=None)
        cursor = self._read_cursor(now)
        newest = cursor
        seen: set[int] = set()  # or an id that is listed twice would be a new version each time
        try:
            with closing(StacApi(self._search.url)) as api:
                for content, page_url in api.items(self._search_terms(cursor)):
                    item = SearchItem(content, page_url)
                    path_hash = hash(item.relative_path)
                    if path_hash not in seen:
                        has_room = self._offer(item)
                        if not has_room:
                            return interval  # the cursor stays, so this search is repeated
                        seen.add(path_hash)
                    acquired = item.acquired
                    if acquired:
                        newest = max(acquired, newest or EARLIEST)
                        newest = min(newest, now)  # or a wrong date would hide the items before it
        finally:
            self.arriving = False
        if newest and newest != cursor:
            self._intake.remember(CURSOR_KEY, f"{self._terms_digest} {newest.isoformat()}")
        return interval

    def _read_cursor(self, now: datetime) -> datetime | None:
        """Return the stored cursor, or None if there is none for the present terms."""
        stored = self._intake.recall(CURSOR_KEY) or ""
        terms_digest, _, cursor = stored.partition(" ")
        if terms_digest != self._terms_digest:
            return None
        return min(datetime.fromisoformat(cursor), now)

    def _search_terms(self, cursor: datetime | None) -> dict[str, Any]:
        """Return the terms of the next search, as pystac-client takes them."""
        # TOML has dates, which JSON takes only as text.
        query = json.loads(json.dumps(self._search.query, default=lambda day: day.isoformat()))
        return {
            "collections": self._search.collections,
            "bbox": self._search.bbox,
            "query": query or None,
            "datetime": self._time_range(cursor),
        }

    def _time_range(self, cursor: datetime | None) -> str | None:
        """Return the acquisition times to search as START/END, or None for all times."""
        start = self._start
        look_back = timedelta(days=self._search.look_back)
        if cursor and cursor - EARLIEST > look_back:
            start = max(cursor - look_back, start or EARLIEST)
        if start and self._is_after_end(start):
            start = self._start  # an item that spans the end has carried the cursor past it
        if not start and not self._end:
            return None
        start_text = _format_time(start) if start else _OPEN_END
        return f"{start_text}/{self._end or _OPEN_END}"

    def _is_after_end(self, moment: datetime) -> bool:
        """Return whether a time is after the search's end, which may be a year, month or day."""
        if not self._end:
            return False
        # ISO 8601 sorts as text, and the time is cut to the precision of the end.
        return _format_time(moment)[: len(self._end)] > self._end

    def _offer(self, item: SearchItem) -> bool:
        """Save and offer an item if it is wanted and new. Return False if the queue is full."""
        if not is_included(item.id, self._pipeline.include):
            return True
        path = self._folder.resolve() / item.relative_path
        if not item.signature.supersedes(self._intake.known(str(path))):
            item.refresh(path)
            return True
        self.arriving = True
        item.save(path)
        return self._intake.offer(str(path), item.signature)


def _format_time(moment: datetime) -> str:
    return f"{moment.isoformat(timespec='seconds')}Z"


def _format_end(end: str) -> str:
    """Return the configured end of a search in ISO 8601.

    A bare year, month or day stays one, and pystac-client then includes all of it.
    """
    text = _format_time(parse_time("stac.end", end))
    if _BARE_DATE.fullmatch(end.strip()):
        separators = len(re.findall(r"[-/.]", end))
        return text[: len("YYYY") + separators * len("-MM")]
    return text
