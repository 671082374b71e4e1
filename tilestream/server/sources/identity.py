"""The address and the signature of a scene that a request names."""

import os
import posixpath
from collections.abc import Sequence
from pathlib import Path

from tilestream.io.readers.base import Reader
from tilestream.io.readers.registry import folders_of_scene, installed_readers
from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.file_names import is_utf8
from tilestream.io.storage.listing import FolderEntry, Tree, tree_of
from tilestream.io.storage.locations import is_url, normalise, redact
from tilestream.model.errors import InputError
from tilestream.server.sources.base import FileSignature
from tilestream.server.sources.contents import Contents, contents_for, contents_of
from tilestream.server.sources.finding import (
    FoundScene,
    reader_of_folder,
    readers_with,
    scenes_among,
)


def identify(
    location: str, roots: Roots, preferred: Reader | None = None
) -> tuple[str, FileSignature]:
    """Return the address and the signature with which a watched folder would offer a scene.

    A web server is not asked, so its scenes have one version. `preferred` is the reader that the
    pipeline has configured, if any.
    """
    if not is_utf8(location):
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
        entry = tree.entry(location if is_url(location) else _real_path(location, roots))
        contents = _contents_named_by(tree, entry, readers_with(preferred)) if entry else None
    except OSError as error:
        raise InputError(f"cannot read {redact(location)}: {error.strerror or error}") from error
    if contents is None or not is_utf8(contents.top.address):
        raise InputError(f"{redact(location)} does not exist, or is neither a file nor a folder")
    return contents.top.address, contents.signature


def _real_path(location: str, roots: Roots) -> str:
    """Resolve the links in a path. A link to a file keeps its own name, which tells its format."""
    path = Path(location)
    folder = os.path.realpath(path.parent)
    keeps_name = path.name not in ("", "..") and roots.contains(folder)
    return str(Path(folder, path.name)) if keeps_name else os.path.realpath(path)


def _contents_named_by(
    tree: Tree, entry: FolderEntry, readers: Sequence[Reader]
) -> Contents | None:
    """Return the files of the scene that a file or folder names, or None if it has gone."""
    if entry.kind != "folder":
        return contents_of(tree, _scene_of_file(tree, entry, readers))

    entries = tree.entries(entry.address)
    reader = reader_of_folder(tree, entry, entries)
    if reader:
        return contents_for(reader, tree, entry, entries)
    # A folder may also stand for the one scene in it that an MTL or the like describes.
    described = [
        found
        for found in scenes_among(entries, readers)
        if found.reader and folders_of_scene([found.reader], found.top.address) == [entry.address]
    ]
    if len(described) == 1:
        return contents_of(tree, described[0])
    # The pipeline's `bands` may make it a scene.
    return contents_for(installed_readers().most_general, tree, entry, entries)


def _scene_of_file(tree: Tree, file: FolderEntry, readers: Sequence[Reader]) -> FoundScene:
    """Return the scene that a file names: its folder, its group, or else the file alone."""
    nearby: list[FolderEntry] = []
    for address in folders_of_scene(readers, file.address):
        folder = tree.entry(address) if tree.roots.contains(address) else None
        if folder is None:
            continue
        entries = tree.entries(folder.address)
        is_own_folder = address == posixpath.dirname(file.address)
        reader = reader_of_folder(tree, folder, entries) if is_own_folder else None
        if reader and folders_of_scene([reader], file.address):
            return FoundScene((folder,))
        nearby += entries

    for candidates in (nearby, [file]):
        for found in scenes_among(candidates, readers):
            if any(entry.address == file.address for entry in found.entries):
                return found
    return FoundScene((file,))
