"""Whether a scene looks as if all of it has arrived."""

import re
from collections.abc import Mapping

from tilestream.io.formats import truncation as formats
from tilestream.io.readers.landsat.mtl import Mtl
from tilestream.io.storage.listing import Disk, FolderEntry, Tree, open_file
from tilestream.model.errors import InputError
from tilestream.model.text import decode
from tilestream.server.sources import names
from tilestream.server.sources.contents import Contents
from tilestream.server.sources.grouping import mtls
from tilestream.server.sources.stores import is_whole_store

MAX_CHECKED = 256  # files of one scene
_OLD_BANDS = [f"FILE_NAME_BAND_{band}" for band in (*"12345678", "6_VCID_1", "6_VCID_2")]
_LISTED = re.compile(r'<byteStream[^<>]*?size="(\d{1,20})"[^<>]*>\s*<[^<>]*?href="([^"<>]*\.nc)"')


def is_whole(tree: Tree, scene: Contents) -> bool:
    files = scene.files
    if any(file.kind == "link" for file in files.values()):
        return True  # so that it is refused at once
    match scene.kind:
        case "zarr":
            return is_whole_store(tree, files)
        case "bands":
            return False  # nothing says how many there will be
        case "sen3":
            complete = _has_manifest_files(tree, files)
        case "landsat":
            complete = _has_bands(tree, files)
        case _:
            complete = not scene.lacking
    if not complete or not isinstance(tree, Disk):
        return complete
    checked = [
        file
        for file in files.values()
        if scene.kind == "file" or file.name.lower().endswith((*names.TIFF, ".nc"))
    ]
    return all(map(_reaches_its_end, checked[:MAX_CHECKED]))


def _reaches_its_end(entry: FolderEntry) -> bool:
    with open_file(entry.address) as file:
        return formats.reaches_its_end(file)


def _has_bands(tree: Tree, files: Mapping[str, FolderEntry]) -> bool:
    if not (found := mtls([*files.values()])):
        return False
    text = decode(tree.text(found[0]), found[0].name).strip()
    try:
        mtl = Mtl(text, found[0].name)
        named = [mtl.text(key) or "" for key in {*re.findall(r"FILE_NAME_\w+", text), *_OLD_BANDS}]
    except InputError:
        return not (text.startswith(("{", "<")) or "GROUP".startswith(text[:5].upper()))
    images = {name.lower() for name in named if name.lower().endswith(names.TIFF)}
    return images <= {name.lower() for name in files}


def _has_manifest_files(tree: Tree, files: Mapping[str, FolderEntry]) -> bool:
    if names.MANIFEST not in files:
        return False
    text = decode(tree.text(files[names.MANIFEST]), names.MANIFEST).strip()
    if not text.endswith("XFDU>"):
        return text[:1] not in "<"
    sizes = {f"./{name}": file.size for name, file in files.items()}
    listed = ((f"./{href.removeprefix('./')}", int(size)) for size, href in _LISTED.findall(text))
    return all(sizes.get(name, -1) >= size for name, size in listed)
