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
from tilestream.server.sources.stac_pages import links

REFRESH = 600  # seconds after which a saved item's signed links are renewed
_VOLATILE = re.compile(r"(.*:)?(expires|expiry)")


class Item:
    def __init__(self, content: dict[str, Any], page: str) -> None:
        own = [_joined(page, link["href"]) for link in links(content, "self")]
        for asset in map(as_object, as_object(content.get("assets")).values()):
            if isinstance(asset.get("href"), str) and asset["href"]:
                asset["href"] = _joined(own[0] if own else page, asset["href"])
        self._content: dict[str, Any] = content | {"links": []}
        lasting = json.dumps(_lasting(self._content), sort_keys=True)
        self.signature = FileSignature.of([(lasting, 0, 0.0, "")])
        self.id = str(content.get("id") or self.signature.digest)

    @property
    def file(self) -> Path:
        """Ids are unique only within a collection."""
        return Path(_safe(str(self._content.get("collection") or "none")), f"{_safe(self.id)}.json")

    @property
    def acquired(self) -> datetime | None:
        about = as_object(self._content.get("properties"))
        try:
            return parse_time("datetime", str(about.get("datetime") or about.get("start_datetime")))
        except InputError:
            return None

    def save(self, path: Path) -> None:
        with write_errors(str(path)):
            made = [folder for folder in path.parents if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_name(".item.tmp")
            # Signed links are credentials.
            handle = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
            with os.fdopen(handle, "w") as file:
                file.write(json.dumps(self._content))
                file.flush()
                os.fsync(handle)
            temporary.replace(path)
            flush({path.parent, *(folder.parent for folder in made)})

    def refresh(self, path: Path) -> None:
        """Its job may still be in the queue, or be tried again, after its links have expired."""
        with suppress(OSError):
            is_recent = time.time() - path.stat().st_mtime < REFRESH
            if is_recent or path.read_bytes() == json.dumps(self._content).encode():
                return
        self.save(path)


def _safe(name: str) -> str:
    plain = re.sub(r"^[^A-Za-z0-9]|[^A-Za-z0-9_.+-]", "_", name[:160])
    return name if plain == name else f"{plain}-{sha256(ascii(name).encode()).hexdigest()[:12]}"


def _joined(base: str, href: str) -> str:
    if is_url(href):
        return href
    scheme, _, rest = base.partition("://")
    try:  # urljoin does not know the schemes of object stores
        joined = urljoin(f"http://{rest}", href)
    except ValueError:
        return href
    return scheme + joined.removeprefix("http") if joined.startswith("http:") else joined


def _lasting(value: Any, depth: int = 0) -> Any:
    if depth > 32:
        return None
    if isinstance(value, dict):
        kept = (key for key in value if not _VOLATILE.fullmatch(key))
        return {key: _lasting(value[key], depth + 1) for key in kept}
    if isinstance(value, list):
        return [_lasting(part, depth + 1) for part in value]
    return redact(value) if isinstance(value, str) else value
