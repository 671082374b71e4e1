"""The interface that every reader of scenes has, whether built in or a plugin."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tilestream.io.readers.bands.roles import OpenedScene
    from tilestream.io.readers.scene_files import SceneFiles
    from tilestream.model.scene import Scene


class Reader:
    """A format of scenes: how it is found, opened, known to be complete, and ordered.

    Subclass it, and register an instance under the entry point ``tilestream.readers``. A format
    whose scenes are single files needs only `name`, `suffixes` and `open`. Readers are imported
    whenever a scene is opened, so import heavy libraries inside `open`.

    Attributes
    ----------
    name : str
        The format's name, in lower case.
    description : str
        How a message names its scenes, such as ``"a thermal camera's frame (.frame)"``.
    suffixes : tuple of str
        The endings, in lower case, of the files that name a scene.
    sensors : Path or None
        A folder of sensor files (``NAME.toml``), which then count as built in.

    Examples
    --------
    >>> import tilestream
    >>> class FrameReader(tilestream.Reader):
    ...     name = "camera"
    ...     suffixes = (".frame",)
    ...
    ...     def open(self, files):
    ...         return read_frame(files.path(files.name))
    >>> list(FrameReader().find(["/in/a.frame", "/in/notes.txt"]))
    [['/in/a.frame']]
    """

    name: str = ""
    description: str = ""
    suffixes: tuple[str, ...] = ()
    sensors: Path | None = None

    # How scenes are found.

    def find(self, paths: Sequence[str]) -> Iterable[Sequence[str]]:
        """Group files into scenes, by their names alone.

        By default, each file with one of the `suffixes` is a scene.

        Parameters
        ----------
        paths : sequence of str
            The paths or URLs of the files in a watched folder and below it, apart from those
            that other readers have taken. Unfinished downloads, such as ``a.tif.part``, are
            among them.

        Yields
        ------
        sequence of str
            The files of one scene, starting with the one that names it. A group may list files
            that have not arrived. The scene is then incomplete, or no scene yet if the first is
            absent. No other reader is offered the files of a group.
        """
        return [[path] for path in paths if path.lower().endswith(self.suffixes)]

    def is_scene_folder(self, name: str, names: Sequence[str]) -> bool:
        """Return whether a folder is one scene, and not a place where scenes may lie.

        By default, no folder is.

        Parameters
        ----------
        name : str
            The folder's own name.
        names : sequence of str
            What it holds; the names of folders end with ``/``. The question is first asked with
            none, so that a folder which is known by its name need not be listed.
        """
        return False

    def members(self, files: SceneFiles) -> Iterable[str] | None:
        """Return the files that a scene is made of. A change to one makes a new version of it.

        By default, these are the files of its group, or all below its folder. Leave out
        thumbnails and checksums, which may come late.

        Parameters
        ----------
        files : SceneFiles
            The files that `find` grouped, or those of a scene's folder.

        Returns
        -------
        iterable of str, or None
            Paths from the scene's folder. A folder stands for all below it, and ``"."`` for the
            scene's own. None says that, on a closer look, this is not a scene.
        """
        return ["."] if files.is_folder else files.names

    # How they are known to be complete.

    def is_complete(self, files: SceneFiles) -> bool:
        """Return whether all of a scene seems to have arrived.

        The daemon waits longer for a scene that has not. By default, a scene is complete when
        none of its files is truncated.

        Parameters
        ----------
        files : SceneFiles
            The scene's `members`, all of which are there.
        """
        return not any(files.is_truncated(name) for name in files.names)

    # How they are opened.

    def accepts(self, files: SceneFiles) -> bool:
        """Return whether a file or folder that a user names is a scene of this format.

        By default, its name decides. Look inside it where a suffix is shared with other formats.

        Parameters
        ----------
        files : SceneFiles
            The file or folder.
        """
        if not files.is_folder:
            return files.name.lower().endswith(self.suffixes)
        if type(self).is_scene_folder is Reader.is_scene_folder:
            return False  # without the request that listing a remote folder again would take
        if self.is_scene_folder(files.name, []):
            return True
        return self.is_scene_folder(files.name, [*files.names, *files.subfolders()])

    def open(self, files: SceneFiles) -> Scene | OpenedScene:
        """Open a scene, reading its metadata but none of its pixels.

        Parameters
        ----------
        files : SceneFiles
            A file or folder that this reader `accepts`.

        Returns
        -------
        Scene

        Raises
        ------
        InputError
            If the scene cannot be read. The message names the file and the fault.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method `open`")

    # How they are ordered.

    def version_of(self, scene_id: str) -> tuple[str, str] | None:
        """Split a scene's id into what names the acquisition and what names its processing.

        Of the scenes of one day with the same acquisition, a mosaic keeps the one whose
        processing sorts last.

        Parameters
        ----------
        scene_id : str
            The id of a scene of any format.

        Returns
        -------
        (str, str) or None
            None, which is the default, if it is not an id of this format.
        """
        return None

    # The rest serves the peculiarities of built-in formats, and is no part of the plugin API.

    _own_keys: tuple[str, ...] = ()  # of the user's mapping of bands, which are options, not roles

    def _folders_of_scene(self, path: str) -> list[str]:
        """The folders that may hold other files of the scene that a file names."""
        return [posixpath.dirname(path)] if path.lower().endswith(self.suffixes) else []

    def _other_addresses(self, files: SceneFiles) -> Iterable[str]:
        """The addresses by which the same scene may have been found when it had other files."""
        return ()

    def _id_names_the_ground(self, scene_id: str) -> bool:
        """Whether all scenes with this id are of one place, even if their grids differ."""
        return False


class SingleFileReader(Reader):
    """A reader whose files need no others, so that their folder need not be listed."""

    def _folders_of_scene(self, path: str) -> list[str]:
        return []
