"""The options of a run, declared once for the Python API, the commands and the daemon.

Nothing heavy is imported, since the commands and the daemon's own process read these lists.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict, get_args

from tilestream.model.errors import InputError, unknown

if TYPE_CHECKING:
    from tilestream.device.discovery import Devices
    from tilestream.io.storage.locations import Location
    from tilestream.kernels.registry import Plugins
    from tilestream.model.recipe import Recipe

MAX_THREADS = 256
OutputType = Literal["packed", "float32"]
TransferMode = Literal["auto", "copy", "shared"]


@dataclass(frozen=True, kw_only=True)
class EngineOptions:
    """How a run is carried out, as opposed to what it computes. `tilestream.run` explains each."""

    device: Devices = None
    tile: int | None = None
    memory: str | int | None = None
    transfer: TransferMode = "auto"
    threads: int | None = None
    trace: Location | None = None

    def __post_init__(self) -> None:
        if self.transfer not in get_args(TransferMode):
            raise unknown("transfer", str(self.transfer), get_args(TransferMode))
        if self.threads is not None and not 1 <= self.threads <= MAX_THREADS:
            raise InputError(f"threads={self.threads} is outside 1-{MAX_THREADS}")


@dataclass(frozen=True, kw_only=True)
class Options(EngineOptions):
    """All the options of a run, as the user gave them. `tilestream.run` explains each."""

    recipe: Location | Recipe = "lst"
    outputs: Sequence[str] | str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    expressions: Mapping[str, str] = field(default_factory=dict)
    sensor: Location | None = None
    bands: Mapping[str, Any] = field(default_factory=dict)
    plugins: Plugins = ()
    dtype: OutputType = "packed"

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Make the options from a call's keyword arguments, with advice for an unknown one."""
        unknown_names = keywords.keys() - {option.name for option in fields(cls)}
        if unknown_names:
            raise TypeError(
                f"{min(unknown_names)} is not an option; a recipe's inputs go in settings={{...}}"
            )
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.dtype not in get_args(OutputType):
            raise unknown("dtype", str(self.dtype), get_args(OutputType))
        super().__post_init__()


# The engine's options that every computing command and the daemon take. A trace is the timeline of
# one run, so it is left to the calls that make just one.
ENGINE_OPTIONS = tuple(option.name for option in fields(EngineOptions) if option.name != "trace")


class EngineKeywords(TypedDict, total=False):
    """ENGINE_OPTIONS as keyword arguments, for type checkers."""

    device: Devices
    tile: int | None
    memory: str | int | None
    transfer: TransferMode
    threads: int | None


class RunKeywords(EngineKeywords, total=False):
    """`Options` as keyword arguments, for type checkers."""

    trace: Location | None
    recipe: Location
    outputs: Sequence[str] | str | None
    settings: Mapping[str, Any]
    expressions: Mapping[str, str]
    sensor: Location | None
    bands: Mapping[str, Any]
    plugins: Plugins
    dtype: OutputType
