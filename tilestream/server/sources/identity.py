"""The address and signature of a scene that is named in a request."""

import os
from pathlib import Path

from tilestream.io.readers.modis.filenames import parse
from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.listing import FolderEntry, Tree, tree_of
from tilestream.io.storage.locations import ROOT_DOCUMENTS, is_url, normalise, redact
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError
from tilestream.server.config import Modis
from tilestream.server.sources import modis, names
from tilestream.server.sources.base import FileSignature
from tilestream.server.sources.contents import contents, gathered
from tilestream.server.sources.grouping import Found, layout, scenes_among


def identify(location: str, roots: Roots, wanted: Modis | None = None) -> tuple[str, FileSignature]:
    """As a watch would offer them. A web server is not asked, so its scenes have one version."""
    if not names.is_text(location):
        raise InputError("the name of a scene must be UTF-8; rename it")
    try:
        location = normalise(location)
    except RuntimeError:
        raise InputError(f"{location} names a home folder that does not exist") from None
    roots.check(location)
    if location.startswith(("http://", "https://")):
        base, separator, query = location.partition("?")
        return base.rstrip("/") + separator + query, FileSignature.of([])
    tree = tree_of(location, roots)
    try:
        if entry := tree.entry(location if is_url(location) else _real(location, roots)):
            found = _scene_of(tree, entry, wanted)
            scene = contents(tree, found)
            if not scene and found.kind == "folder":  # the pipeline's `bands` may make it one
                scene = gathered("bands", ((e.name, e) for e in tree.entries(entry.address)))
            if scene and names.is_text(found.top.address):
                return found.top.address, scene.signature
    except OSError as error:
        raise InputError(f"cannot read {redact(location)}: {error.strerror or error}") from error
    raise InputError(f"{redact(location)} does not exist, or is neither a file nor a folder")


def _real(location: str, roots: Roots) -> str:
    path = Path(location)
    folder = os.path.realpath(path.parent)
    keeps_name = path.name not in ("", "..") and roots.holds(folder)
    return str(Path(folder, path.name)) if keeps_name else os.path.realpath(path)


def _scene_of(tree: Tree, entry: FolderEntry, wanted: Modis | None) -> Found:
    if entry.kind == "folder":
        entries = tree.entries(entry.address)
        inner = [] if layout(tree, entry, entries) else list(scenes_among(entries))
        loose = [found for found in inner if found.kind == "loose"]
        return loose[0] if len(loose) == 1 else Found("folder", (entry,))
    if entry.kind == "file" and (name := parse(entry.name)) and modis.is_paired(name, wanted):
        return modis.pair_of(tree, entry, name)
    describes = entry.name in (*ROOT_DOCUMENTS, names.MANIFEST)
    if describes or names.mtl_of(entry.name) is not None:
        address = entry.address
        parent = Remote.at(address).parent.url if is_url(address) else str(Path(address).parent)
        if tree.roots.holds(parent) and (folder := tree.entry(parent)):
            entries = tree.entries(folder.address)
            if layout(tree, folder, entries):
                return Found("folder", (folder,))
            for found in scenes_among(entries):
                if any(member.name == entry.name for member in found.entries):
                    return found
    is_item = entry.name.lower().endswith(names.JSON)
    return Found("item" if is_item else "file", (entry,))
