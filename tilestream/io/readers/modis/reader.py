"""How MODIS scenes are found and opened. A day's GA and GQ files of one tile are one scene."""

import posixpath
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from tilestream.io.readers.bands.roles import OpenedScene
from tilestream.io.readers.base import Reader
from tilestream.io.readers.modis.filenames import PAIR, GranuleName, is_scene_id, parse
from tilestream.io.readers.scene_files import SceneFiles


class Selection(Protocol):
    """The MODIS files that a pipeline of the daemon wants."""

    def takes(self, name: GranuleName) -> bool: ...

    def leaves_out(self, product: str) -> bool: ...


class ModisReader(Reader):
    """The reader of MOD09 and MOD11. With a `selection`, it finds only the files of that."""

    name = "modis"
    description = "MODIS (.hdf)"
    suffixes = (".hdf",)
    _own_keys = (PAIR,)

    def __init__(self, selection: Selection | None = None) -> None:
        self._selection = selection

    def find(self, paths: Sequence[str]) -> Iterable[Sequence[str]]:
        """Find the files that have MODIS's names, and pair those of the daily reflectance."""
        daily = []
        for path in paths:
            name = parse(posixpath.basename(path))
            if name is None or (self._selection and not self._selection.takes(name)):
                continue
            if self._is_paired(name):
                daily.append((name, path))
            else:
                yield [path]
        yield from _pairs(daily)

    def is_complete(self, files: SceneFiles) -> bool:
        name = parse(files.name)
        lacks_sibling = name and self._is_paired(name) and len(files.names) < 2
        return not lacks_sibling and super().is_complete(files)

    def accepts(self, files: SceneFiles) -> bool:
        """Look inside an HDF4 file, since its name may have been changed."""
        if not super().accepts(files):
            return False
        from tilestream.io.formats.hdf.hdf4 import Hdf
        from tilestream.io.readers.modis.granules import is_modis

        return is_modis(files.opened_as(Hdf))

    def open(self, files: SceneFiles) -> OpenedScene:
        """Open a file with the other of its pair, which the user may name among the bands."""
        from tilestream.io.formats.hdf.hdf4 import Hdf
        from tilestream.io.readers.modis.granules import open_modis

        pair = str(files.options[PAIR]) if PAIR in files.options else None
        return open_modis(files.opened_as(Hdf), files.place, pair, files.stack)

    def bands_for(self, file_name: str) -> dict[str, str]:
        """Return the mapping that reads a daily file alone, if its sibling is not selected."""
        name = parse(file_name)
        is_alone = name and name.sibling and not self._is_paired(name)
        return {PAIR: "none"} if is_alone else {}

    def _is_paired(self, name: GranuleName) -> bool:
        if name.sibling is None:
            return False
        return not (self._selection and self._selection.leaves_out(name.sibling.product))

    def _folders_of_scene(self, path: str) -> list[str]:
        folder, file_name = posixpath.split(path)
        name = parse(file_name)
        return name.sibling_folders(folder) if name and self._is_paired(name) else []

    def _id_names_the_ground(self, scene_id: str) -> bool:
        return is_scene_id(scene_id)  # its grid is finer once the GQ file has come


def _pairs(files: Iterable[tuple[GranuleName, str]]) -> Iterator[list[str]]:
    """Pair daily files as opening them does. GA comes first, and of each only the latest counts.

    An earlier production is listed behind a path that does not exist, so that it is no scene and
    no other reader takes it for one.
    """
    latest: dict[tuple[str, GranuleName], str] = {}
    for name, path in sorted(files, key=lambda file: (file[0].product, file[0].produced)):
        key = posixpath.dirname(path), name.series
        if key in latest:
            yield ["", latest[key]]
        latest[key] = path

    paired = set()
    for (folder, name), path in latest.items():
        if path in paired:
            continue
        assert name.sibling
        keys = [(other, name.sibling) for other in name.sibling_folders(folder)]
        siblings = [latest[key] for key in keys if key in latest]
        if siblings and name.product.endswith("GA"):
            paired.add(siblings[0])
            yield [path, siblings[0]]
        else:
            yield [path]


reader = ModisReader()
