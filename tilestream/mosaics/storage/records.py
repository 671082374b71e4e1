"""These models define what a mosaic records of itself, its scenes and their observations.

They are stored as JSON, and some are hashed. So the names and the order of their fields are part of
the mosaic's format. Their docstrings and descriptions go into `schemas/mosaic.schema.json`.

Three stored names differ from the words of the code: `design` is the mosaic's spec, a `making` is
the name of an observation's provenance, and `has_first_chunks` refers to chunks of format 1.
"""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal, NamedTuple

from pydantic import Field

from tilestream.io.readers.registry import installed_readers, version_of
from tilestream.model.grid import Grid, Index, Window
from tilestream.model.text import Strict
from tilestream.model.variable import Variable
from tilestream.mosaics.storage.calendar import Calendar

SIMULTANEOUS_WITHIN = timedelta(seconds=60)  # scenes no further apart count as taken at one time
DATASET_PREFIX = "dataset:"  # begins the source of a scene that was given in memory

_Time = datetime | None
ChunkKey = tuple[int, Index]  # a period's number, and a chunk's row and column
ObservationPolicy = Literal["keep", "drop"]  # whether the observations of new scenes are stored


def digest(data: str | bytes, digits: int = 24) -> str:
    """Return the first `digits` hexadecimal digits of the SHA-256 of some text or bytes."""
    if isinstance(data, str):
        data = data.encode()
    return sha256(data).hexdigest()[:digits]


class ProcessingSpec(Strict):
    """The options that turn scenes into a mosaic's values, wherever its grid lies."""

    recipe: dict[str, Any] = Field(description="A whole copy of the recipe")
    settings: dict[str, Any] = Field(description="Those that name files have absolute paths")
    dtype: Literal["packed", "float32"]
    resampling: str | None = Field(description="Null if it is chosen by each scene's pixel size")
    reduce: list[str] = Field(description="The names of the reducers")
    period: str = Field(description="all, day, month, year, or a number of days such as 8d")


class MosaicSpec(ProcessingSpec):
    """Everything that decides a mosaic's arrays, apart from its scenes."""

    start: date | None = Field(description="The first day. Only the period `all` may have none")
    crs: str
    transform: tuple[float, float, float, float, float, float]
    shape: tuple[int, int]
    variables: list[Variable] = Field(description="The outputs, and what the reducers need")
    zarr_format: Literal[2, 3]
    quality: Variable | None = Field(
        default=None, description="The flags that observations keep; `stored` if it is an output"
    )
    built_in: bool | None = Field(
        default=None, description="Whether the recipe is a copy of a built-in one"
    )

    @property
    def grid(self) -> Grid:
        return Grid(self.crs, self.transform, self.shape)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.period, self.start)


class ObservationProvenance(Strict):
    """The provenance of an observation: how it was made from its scene.

    The same scene and the same provenance give the same bits.
    """

    method: str = Field(description="A digest of the recipe, settings, dtype and resampling")
    variables: list[str] = Field(description="The names of the mosaic's variables at the time")
    kernels: dict[str, int] = Field(description="The version of each kernel")
    device: str = Field(description="The devices and drivers that it was computed on")

    @cached_property
    def name(self) -> str:
        """The digest by which the records of scenes refer to this provenance."""
        return digest(self.model_dump_json(), 12)


class Observation(Strict):
    """A reference to a stored observation.

    The object begins with a head, which holds the checksums of all the rest.
    """

    checksum: str = Field(pattern=r"^[0-9a-f]{32}$", description="That of the head")
    head: int = Field(description="The size of the head, in bytes")
    size: int = Field(description="The size of the whole object, in bytes")

    @property
    def key(self) -> str:
        """The object's path within the mosaic."""
        return f"observations/{self.checksum[:2]}/{self.checksum}"


class SceneVersion(NamedTuple):
    """Which acquisition a scene is, and which processing of it.

    A provider may process one acquisition several times, and each result is a *version* of the
    scene. `acquisition` is the same for all of them. `processing` sorts them, the latest last.
    """

    acquisition: str
    processing: str


class SceneRecord(Strict):
    """What a mosaic records of one of its scenes."""

    id: str
    datetime: _Time = Field(description="Null if it has none, which only the period `all` allows")
    source: str = Field(description="Its path or URL, or a name for a scene given in memory")
    identity: str = Field(description="A digest that changes when any of its inputs does")
    footprint: list[Window] = Field(
        description="Row, column, height and width of what it covers in each chunk that it touches"
    )
    reading: dict[str, Any] = Field(default={}, description="The sensor and bands, if given")
    processing: str = Field(default="", description="Sorts versions that have the same id")
    version: tuple[str, str] | None = Field(
        default=None, description="Its acquisition and processing, if a plugin tells them by the id"
    )
    overpass: str | None = Field(default=None, description="Equal for the scenes of one overpass")
    making: str = Field(
        default="", description="The name of its provenance in `makings`; empty if from format 1"
    )
    product: dict[str, Any] = Field(default={}, description="A product's own settings and kernels")
    observation: Observation | None = Field(default=None, description="Null if it is not stored")

    @property
    def order(self) -> tuple[Any, ...]:
        """The key that sorts scenes by time, then by id, and then by source; undated first."""
        return self.datetime or datetime.min, self.id, self.source

    @property
    def is_dataset(self) -> bool:
        """Whether the scene was given in memory, so that its observation is all there is of it."""
        return self.source.startswith(DATASET_PREFIX)

    @property
    def scene_version(self) -> SceneVersion:
        """The scene's acquisition and processing.

        They come from the id if a reader knows its form. Otherwise the id is the acquisition.
        """
        # A plugin's answer is recorded in `version`. The built-in readers can always be asked.
        version = self.version or version_of(installed_readers().built_in, self.id)
        if version is None:
            return SceneVersion(acquisition=self.id, processing=self.processing)
        acquisition, processing = version
        day = self.datetime.date() if self.datetime else "undated"
        return SceneVersion(acquisition=f"{acquisition} {day}", processing=processing)

    def is_simultaneous_with(self, other: "SceneRecord") -> bool:
        """Return whether two scenes were taken within a minute of one another.

        Without a time, that is known only of the same source or the same files.
        """
        if self.datetime is None or other.datetime is None:
            return self.source == other.source or self.identity == other.identity
        return abs(self.datetime - other.datetime) <= SIMULTANEOUS_WITHIN

    def is_version_of(self, other: "SceneRecord") -> bool:
        """Return whether two records are versions of one scene, so that a mosaic keeps only one."""
        acquisition = self.scene_version.acquisition
        if acquisition != other.scene_version.acquisition:
            return False
        is_id_known_to_a_reader = acquisition != self.id
        if is_id_known_to_a_reader:  # such an id names one acquisition, wherever its files lie
            return True
        # An equal id is not enough. Stores without one go by their folders' names, which may
        # well be alike.
        return self.is_simultaneous_with(other) or self.source == other.source

    def is_same_scene_as(self, other: "SceneRecord") -> bool:
        """Return whether this is a version of the other scene that also has its time."""
        return self.is_version_of(other) and self.is_simultaneous_with(other)

    def replaced(self, **fields: Any) -> "SceneRecord":
        """Return a copy with these fields replaced. They are not validated."""
        return self.model_copy(update=fields)


class Part(Strict):
    """A reference to one part of the catalog: the file catalog/parts/CHECKSUM.json."""

    prefix: str = Field(description="The binary digits with which the keys of its items begin")
    checksum: str = Field(pattern=r"^[0-9a-f]{24}$")
    count: int = Field(description="How many items it holds")

    @property
    def key(self) -> str:
        """The file's path within the mosaic."""
        return f"catalog/parts/{self.checksum}.json"


class ScenePart(Part):
    """A reference to a part that lists scenes of one period.

    It sums those scenes up, so that most uses of the catalog need not read the part.
    """

    step: int = Field(description="The period's number")
    first: _Time = Field(description="The time of the earliest scene; null if any has none")
    last: _Time = Field(description="The time of the latest scene; null if none has one")
    chunks: Window = Field(description="The box around their footprints, counted in chunks")
    makings: list[str] = Field(description="The provenances of the scenes that are on the grid")
    observations: int = Field(description="How many of their observations are stored")
    observation_bytes: int = Field(description="The size of those observations")


class CatalogRoot(Strict):
    """The root of a tilestream mosaic's catalog: the file catalog/scenes.json."""

    format: Literal[2]
    design: MosaicSpec
    kernels: dict[str, int] = Field(description="The version of each kernel that was used")
    observations: ObservationPolicy = Field(
        description="Whether the observations of new scenes are stored"
    )
    makings: dict[str, ObservationProvenance] = Field(
        description="The provenances that scenes refer to, by name"
    )
    product: dict[str, Any] = Field(description="The settings of the product that came last")
    has_first_chunks: bool = Field(
        default=False, description="Whether any chunk may still be as format 1 made it"
    )
    parts: list[ScenePart] = Field(description="The parts that list the scenes")
    index: list[Part] = Field(description="The parts that lead from an id or a source to a scene")
    scenes: list[SceneRecord] = Field(
        default=[], description="Every scene. It is filled in over HTTP, and is not stored"
    )


class Format1Root(Strict):
    """The file catalog/scenes.json of format 1, which held every scene itself."""

    format: Literal[1]
    design: MosaicSpec
    kernels: dict[str, int]
    scenes: list[SceneRecord]


def in_order(scenes: Iterable[SceneRecord]) -> list[SceneRecord]:
    """Sort scenes by time and then by id, which is the order in which reducers see them."""
    return sorted(scenes, key=lambda scene: scene.order)
