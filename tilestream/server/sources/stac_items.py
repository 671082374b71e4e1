"""Items of a STAC search, kept as files that a worker can open."""

import json
import os
import re
import time
from contextlib import suppress
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from tilestream.io.readers.scene_files import as_object
from tilestream.io.storage.destination import flush, write_errors
from tilestream.io.storage.locations import is_url, redact
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.server.sources.base import FileSignature
from tilestream.server.sources.stac_pages import links_of

REFRESH_SECONDS = 600  # after which a saved item's signed links are renewed
_MAX_NAME_LENGTH = 160  # characters of an id that go into a file's name
_MAX_DEPTH = 32  # of the JSON that goes into a signature
_EXPIRY_KEY = re.compile(r"(.*:)?(expires|expiry)")  # such as "expires" or "msft:expiry"


class SearchItem:
    """One item that a search has returned, with absolute URLs for its assets and without links.

    Attributes
    ----------
    id
        The item's id, or a digest if it has none.
    signature
        Its version. This stays the same when only its expiry times and signed URLs are renewed.
    """

    def __init__(self, content: dict[str, Any], page_url: str) -> None:
        _make_assets_absolute(content, page_url)
        self._content: dict[str, Any] = content | {"links": []}
        stable_text = json.dumps(_stable_part(self._content), sort_keys=True)
        # The item counts as one file, whose name is that text.
        self.signature = FileSignature.of([(stable_text, 0, 0.0, "")])
        self.id = str(content.get("id") or self.signature.digest)

    @property
    def relative_path(self) -> Path:
        """Where to save it: in a folder for its collection, since ids are unique only in one."""
        collection = str(self._content.get("collection") or "none")
        return Path(_safe_file_name(collection), f"{_safe_file_name(self.id)}.json")

    @property
    def acquired(self) -> datetime | None:
        """The time at which its acquisition began, or None if it states no valid one."""
        properties = as_object(self._content.get("properties"))
        stated_time = properties.get("datetime") or properties.get("start_datetime")
        try:
            return parse_time("datetime", str(stated_time))
        except InputError:
            return None

    def save(self, path: Path) -> None:
        """Write the item to a file, atomically and through to the disk."""
        with write_errors(str(path)):
            new_folders = [folder for folder in path.parents if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_name(".item.tmp")
            # Only the owner may read it, since signed links are credentials.
            descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
            with os.fdopen(descriptor, "w") as file:
                file.write(json.dumps(self._content))
                file.flush()
                os.fsync(descriptor)
            temporary.replace(path)
            flush({path.parent, *(folder.parent for folder in new_folders)})

    def refresh(self, path: Path) -> None:
        """Save the item again, unless its file is recent or holds the same already.

        Its job may still be in the queue, or be tried again, after the saved links have expired.
        """
        with suppress(OSError):
            is_recent = time.time() - path.stat().st_mtime < REFRESH_SECONDS
            if is_recent or path.read_bytes() == json.dumps(self._content).encode():
                return
        self.save(path)


def _make_assets_absolute(content: dict[str, Any], page_url: str) -> None:
    """Resolve an item's relative asset URLs in place, against its own URL or else its page's."""
    self_links = links_of(content, "self")
    base = _join_url(page_url, self_links[0]["href"]) if self_links else page_url
    for entry in as_object(content.get("assets")).values():
        asset = as_object(entry)
        href = asset.get("href")
        if isinstance(href, str) and href:
            asset["href"] = _join_url(base, href)


def _join_url(base: str, href: str) -> str:
    """Resolve a link against a URL of any scheme. A malformed one is returned as it is."""
    if is_url(href):
        return href
    # urljoin does not know the schemes of object stores, so http stands in for the real one.
    scheme, _, rest = base.partition("://")
    try:
        joined = urljoin(f"http://{rest}", href)
    except ValueError:
        return href
    if joined.startswith("http:"):
        return scheme + joined.removeprefix("http")
    return joined


def _safe_file_name(name: str) -> str:
    """Return an id as a file's name. If it had to be changed, a hash keeps it distinct."""
    # It must begin with a letter or a digit, and may go on with _ . + - too.
    safe = re.sub(r"^[^A-Za-z0-9]|[^A-Za-z0-9_.+-]", "_", name[:_MAX_NAME_LENGTH])
    if safe == name:
        return name
    digest = sha256(ascii(name).encode()).hexdigest()[:12]
    return f"{safe}-{digest}"


def _stable_part(value: Any, depth: int = 0) -> Any:
    """Return JSON without what differs between searches: expiry times, and URLs' credentials."""
    if depth > _MAX_DEPTH:
        return None
    if isinstance(value, dict):
        return {
            key: _stable_part(member, depth + 1)
            for key, member in value.items()
            if not _EXPIRY_KEY.fullmatch(key)
        }
    if isinstance(value, list):
        return [_stable_part(member, depth + 1) for member in value]
    if isinstance(value, str):
        return redact(value)
    return value
