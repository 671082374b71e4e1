"""What a mosaic records: its design, its scenes, and how each scene's observation was made."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal

from pydantic import Field

from tilestream.io.readers.registry import installed_readers, version_of
from tilestream.model.grid import Grid, Index, Window
from tilestream.model.text import Strict
from tilestream.model.variable import Variable
from tilestream.mosaics.storage.calendar import Calendar

SAME_PASS = timedelta(seconds=60)
DATASET = "dataset:"  # begins the source of a scene that was given in memory

ChunkKey = tuple[int, Index]  # a period's number, and a chunk's row and column
Policy = Literal["keep", "drop"]


def digest(data: str | bytes, digits: int = 24) -> str:
    """The first hexadecimal digits of the SHA-256."""
    return sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:digits]


class ProcessingSpec(Strict):
    """How scenes become values. Settings that name files are absolute."""

    recipe: dict[str, Any]
    settings: dict[str, Any]
    dtype: Literal["packed", "float32"]
    resampling: str | None
    reduce: list[str]
    period: str


class MosaicSpec(ProcessingSpec):
    """All that decides a mosaic's arrays, apart from its scenes."""

    start: date | None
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


class Making(Strict):
    """How an observation is made. The same scene and the same making give the same bits."""

    method: str = Field(description="A digest of the recipe, settings, dtype and resampling")
    variables: list[str]
    kernels: dict[str, int] = Field(description="The version of each kernel")
    device: str

    @cached_property
    def name(self) -> str:
        return digest(self.model_dump_json(), 12)


class Observation(Strict):
    """A stored observation. Its first `head` bytes have this checksum, and hold the others'."""

    checksum: str = Field(pattern=r"^[0-9a-f]{32}$")
    head: int
    size: int

    @property
    def key(self) -> str:
        return f"observations/{self.checksum[:2]}/{self.checksum}"


class SceneRecord(Strict):
    """A scene of a mosaic. `identity` changes when any of its inputs does."""

    id: str
    datetime: datetime
    source: str
    identity: str
    footprint: list[Window] = Field(description="Row, column, height and width, within one chunk")
    reading: dict[str, Any] = Field(default={}, description="The sensor and bands, if given")
    processing: str = Field(default="", description="Sorts versions that have the same id")
    version: tuple[str, str] | None = Field(
        default=None, description="Its acquisition and processing, if a plugin tells them by the id"
    )
    overpass: str | None = Field(default=None, description="Equal for the scenes of one pass")
    making: str = Field(default="", description="A name in `makings`; none if from format 1")
    product: dict[str, Any] = Field(default={}, description="A product's own settings and kernels")
    observation: Observation | None = None

    @property
    def order(self) -> tuple[Any, ...]:
        return self.datetime, self.id, self.source

    @property
    def is_dataset(self) -> bool:
        """Whether it was given in memory, so that its observation is all there is of it."""
        return self.source.startswith(DATASET)

    @property
    def lineage(self) -> tuple[str, str]:
        """What all versions of the scene share, and what sorts them."""
        version = self.version or version_of(installed_readers().built_in, self.id)
        if version is None:
            return self.id, self.processing
        acquisition, processing = version
        return f"{acquisition} {self.datetime.date()}", processing

    def is_simultaneous_with(self, other: "SceneRecord") -> bool:
        return abs(self.datetime - other.datetime) <= SAME_PASS

    def is_version_of(self, other: "SceneRecord") -> bool:
        """Stores without an id go by their folders' names, which may well be alike."""
        near = self.is_simultaneous_with(other) or self.lineage[0] != self.id
        return self.lineage[0] == other.lineage[0] and (near or self.source == other.source)

    def is_same_scene_as(self, other: "SceneRecord") -> bool:
        """Whether it is a version of the other that also has its time."""
        return self.is_version_of(other) and self.is_simultaneous_with(other)

    def changed(self, **fields: Any) -> "SceneRecord":
        return self.model_copy(update=fields)


class Part(Strict):
    """The file catalog/parts/CHECKSUM.json, with the `count` items whose keys have this prefix."""

    prefix: str
    checksum: str = Field(pattern=r"^[0-9a-f]{24}$")
    count: int

    @property
    def key(self) -> str:
        return f"catalog/parts/{self.checksum}.json"


class ScenePart(Part):
    """A list of scenes of one period, with what must be known of them without reading it."""

    step: int = Field(description="The period's number")
    first: datetime
    last: datetime
    chunks: Window = Field(description="Around their footprints, counted in chunks")
    makings: list[str]
    observations: int = Field(description="How many are stored")
    observation_bytes: int


class Root(Strict):
    """The record of a tilestream mosaic: the file catalog/scenes.json."""

    format: Literal[2]
    design: MosaicSpec
    kernels: dict[str, int] = Field(description="The version of each kernel that was used")
    observations: Policy = Field(description="What is done with those of new scenes")
    makings: dict[str, Making]
    product: dict[str, Any] = Field(description="The settings of the product that came last")
    has_first_chunks: bool = Field(
        default=False, description="Whether any chunk may still be as format 1 made it"
    )
    parts: list[ScenePart]
    index: list[Part] = Field(description="Lists that lead from an id or a source to a part")
    scenes: list[SceneRecord] = Field(default=[], description="All of them, but only over HTTP")


class FirstFormat(Strict):
    """The file catalog/scenes.json of format 1, which held every scene."""

    format: Literal[1]
    design: MosaicSpec
    kernels: dict[str, int]
    scenes: list[SceneRecord]


def in_order(entries: Iterable[SceneRecord]) -> list[SceneRecord]:
    """By time, and then by id: the order in which reducers see them."""
    return sorted(entries, key=lambda entry: entry.order)
