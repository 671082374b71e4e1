"""The errors and warnings that users see."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

MAX_LISTED = 30  # names in one message


class TilestreamError(Exception):
    """The base class of the errors that tilestream raises.

    The message names the cause, and is meant to be shown as it is. An error that is not also an
    `InputError` is a failure of the machine or its surroundings, such as a full disk or a server
    that refuses a request. A command that ends with one exits with status 1.

    Examples
    --------
    >>> import tilestream
    >>> try:  # doctest: +SKIP
    ...     tilestream.run("scene.zarr", "lst.zarr")
    ... except tilestream.TilestreamError as error:
    ...     print(f"no product: {error}")
    """


class DeviceError(TilestreamError):
    """A failure of the OpenCL driver, which may then be of no more use to this process."""


class InputError(TilestreamError):
    """A fault in what the user supplied: a scene, a recipe, a setting or an option.

    The message names the file or the field, says what is wrong with it and, where it can, what to
    do. A command that ends with one exits with status 2. A `Reader` raises it for a scene that it
    cannot read.

    Examples
    --------
    >>> import tilestream
    >>> try:
    ...     tilestream.info("/no/such/scene.tif")
    ... except tilestream.InputError as error:
    ...     print(error)
    /no/such/scene.tif does not exist
    """


class NotInSceneError(InputError):
    """A value needs a band that the scene does not have. A default output is then left out."""


class SceneError(InputError):
    """A fault of one scene among several. Its message always names the scene."""

    def __init__(self, scene: str, reason: str) -> None:
        super().__init__(scene, reason)
        self.scene = scene
        self.reason = reason

    def __str__(self) -> str:
        if self.scene in self.reason:
            return self.reason
        return f"{self.scene}: {self.reason}"


class BusyError(InputError):
    """The error for a store that another run is writing."""


class TilestreamWarning(UserWarning):
    """A warning that a result rests on an assumption which the user should know of.

    One is given, for example, when a Landsat scene has no metadata file, so that its sensor's
    standard constants are used.

    Examples
    --------
    To stop at any such assumption, turn the warning into an error:

    >>> import warnings
    >>> import tilestream
    >>> with warnings.catch_warnings():  # doctest: +SKIP
    ...     warnings.simplefilter("error", tilestream.TilestreamWarning)
    ...     tilestream.run("scene.zarr", "lst.zarr")
    """


@contextmanager
def attributed_to_scene(scene: str | None) -> Iterator[None]:
    """Turn an input error within the block into a `SceneError` of this scene.

    An error that is another scene's already is left as it is, and so is any if `scene` is None.
    """
    try:
        yield
    except InputError as error:
        if scene is None or isinstance(error, SceneError):
            raise
        raise SceneError(scene, str(error)) from error


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not one of `known`.

    `what` is the kind of thing that was named, such as "sensor". The message suggests the nearest
    spelling, or lists all the names if none is near.
    """
    names = sorted(set(known))
    nearest = get_close_matches(name.lower(), names, n=1)
    if nearest:
        return InputError(f"unknown {what} {name!r}; did you mean {nearest[0]!r}?")
    return InputError(f"unknown {what} {name!r}; choose from: {listed(names)}")


def listed(names: Iterable[str]) -> str:
    """Join names for a message. Of very many, only the first are given, and their number."""
    every = list(names)
    if len(every) > MAX_LISTED:
        return f"{', '.join(every[:MAX_LISTED])} and {len(every) - MAX_LISTED} more"
    return ", ".join(every) or "none"
