"""The `[[pipeline]]` table of the configuration, and the tables within it.

The ledger keeps a digest of a pipeline's `repr`. So renaming a class, or renaming or moving a
field, gives every failed job another round.
"""

from datetime import date
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from tilestream.io.readers.modis.filenames import PRODUCTS, GranuleName
from tilestream.io.readers.modis.reader import ModisReader
from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.locations import redact
from tilestream.model.text import Strict
from tilestream.products.options import OutputType, TransferMode
from tilestream.server.config.values import (
    Day,
    Interval,
    LocalPath,
    LocalPaths,
    ModisProducts,
    ModisTiles,
    NameOrFile,
    Numbers,
    PathOrUrl,
    PathsOrUrls,
    Patterns,
    PipelineName,
    Seconds,
    SettingValue,
    Text,
    Words,
)


class Mosaic(Strict):
    """The options of `tilestream mosaic`."""

    output: PathOrUrl
    crs: Text
    resolution: float
    bounds: Numbers | None = None
    start: Text | None = Field(None, description="Default: 1 January of the first scene's year")
    period: Text | None = None
    reduce: Words | None = None
    resampling: str | None = None
    observations: Literal["keep", "drop"] | None = Field(
        None, description="With drop, updates read the products again. Default: keep"
    )
    outputs: Words | None = Field(None, description="Default: all that the products hold")
    set: dict[str, SettingValue] = Field({}, description="The parameters of plugins' reducers")

    # Products are added to the mosaic in batches.
    gather: Seconds = Field(1, description="Seconds without a new scene that end a batch")
    max_delay: Seconds = Field(600, description="Seconds after which a long batch is cut")


class Zones(Strict):
    """The options of `tilestream zones`, for a table of the mosaic that is kept current."""

    output: LocalPath
    zones: PathOrUrl
    field: str | None = None
    names: PathOrUrl | None = None
    variables: Words | None = None
    classes: list[float] | None = Field(None, description="Breaks, for shares of the values")


class Search(Strict):
    """A search of a STAC API."""

    url: str = Field(pattern="^https?://")
    collections: Words = Field(min_length=1)
    bbox: tuple[float, float, float, float] | None = Field(None, description="In degrees")
    start: Text | None = Field(None, description="The earliest acquisition")
    end: Text | None = None
    query: dict[str, dict[str, Any]] = Field({}, description="As in the API's query extension")
    look_back: Interval = Field(30, description="Days by which items may be published late")


class Modis(Strict):
    """The MODIS files to take from `watch` and `poll`, told by their names."""

    products: ModisProducts = Field(
        [], description="Such as MOD09GA; default: all that can be read"
    )
    tiles: ModisTiles = Field([], description="Such as h17v04; default: all, and swaths")
    start: Day | None = Field(None, description="The first day")
    end: Day | None = Field(None, description="The last day")

    @model_validator(mode="after")
    def _check_can_match(self) -> Self:
        """Refuse days or products that no file could match."""
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start={self.start} is after end={self.end}")
        swaths = [product for product in self.products if product.endswith("_L2")]
        if swaths and self.tiles:
            raise ValueError(
                f"{swaths[0]} is a swath, in no tile; give it a pipeline without tiles"
            )
        return self

    def leaves_out(self, product: str) -> bool:
        """Return whether the files of a MODIS product, such as MOD09GQ, are not wanted."""
        return product not in (self.products or PRODUCTS)

    def takes(self, name: GranuleName) -> bool:
        """Return whether a file is of a wanted day, tile and product."""
        is_wanted_day = (self.start or date.min) <= name.day <= (self.end or date.max)
        is_wanted_tile = not self.tiles or name.place in self.tiles
        return is_wanted_day and is_wanted_tile and not self.leaves_out(name.product)


class Pipeline(Strict):
    """A chain from sources of scenes to their products, and perhaps on to a mosaic."""

    name: PipelineName

    # Where scenes come from
    watch: LocalPath | None = None
    poll: PathOrUrl | None = Field(None, description="An fsspec prefix, such as s3://bucket/scenes")
    stac: Search | None = None
    modis: Modis | None = None
    include: Patterns = Field(
        [], description="Patterns, one of which a found scene's name must match"
    )
    interval: Interval | None = Field(None, description="Seconds between looks; default: 1 or 60")
    settle: Seconds = Field(2, description="Seconds for which a whole scene must not change")
    patience: Seconds = Field(30, description="The same, for one that does not look whole")
    roots: PathsOrUrls = Field([], description="Where else scenes and their assets may lie")

    # Where products go, and the options of `tilestream run` that make them
    products: PathOrUrl
    recipe: NameOrFile = "lst"
    outputs: Words | None = None
    set: dict[str, SettingValue] = {}
    expressions: dict[str, str] = Field({}, description="As with --expr")
    sensor: NameOrFile | None = None
    bands: dict[str, Text] = {}
    plugins: LocalPaths = []
    dtype: OutputType = "packed"
    zarr_format: Literal[2, 3] = 3
    device: Text | None = None
    tile: int | None = None
    memory: Text | None = None
    transfer: TransferMode = "auto"
    threads: int | None = None

    # What is done about failures
    attempts: int = Field(4, ge=1, le=100, description="Failures after which a scene is set aside")
    backoff: Interval = Field(1, description="Seconds before a second try; it doubles each time")
    timeout: Interval = Field(300, description="Seconds without progress that end a worker")

    # What is made of the products
    mosaic: Mosaic | None = None
    zones: list[Zones] = []

    @property
    def listed_locations(self) -> list[str]:
        """The folder and the prefix that are listed for scenes: `watch` and `poll`, if given."""
        return [location for location in (self.watch, self.poll) if location]

    @property
    def scene_roots(self) -> list[str]:
        """The allowed roots: the folders and URL prefixes under which scenes may lie."""
        return [*self.listed_locations, *self.roots]

    @property
    def output_locations(self) -> dict[str, str]:
        """Where stores are written, under the keys "products" and, if there is one, "mosaic"."""
        locations = {"products": self.products}
        if self.mosaic:
            locations["mosaic"] = self.mosaic.output
        return locations

    def only_reader(self) -> ModisReader | None:
        """Return the one reader whose files are taken from `watch` and `poll`, if there is one."""
        return ModisReader(self.modis) if self.modis else None

    def bands_for(self, source: str) -> dict[str, str]:
        """Return the mapping of roles with which the scene at a path or URL is opened."""
        reader = self.only_reader()
        file_name = redact(source).rpartition("/")[2]
        implied_bands = reader.bands_for(file_name) if reader else {}
        return implied_bands | self.bands

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        """Refuse a pipeline that has no usable source, or a key that lacks another it needs."""
        if self.stac and not self.roots:
            raise ValueError("stac needs roots: the URL prefixes under which its assets lie")
        if not self.scene_roots:
            raise ValueError("needs watch, poll, stac or roots, to say where its scenes are")
        if self.modis and not self.listed_locations:
            raise ValueError("modis chooses among the files of watch or poll; give one of them")
        if self.poll and self.poll.startswith(("http://", "https://")):
            raise ValueError("poll needs a store that lists sizes; a web server's pages do not")
        if self.zones and not self.mosaic:
            raise ValueError("zones makes tables of the mosaic, so it needs one")
        Roots(self.scene_roots)  # which refuses a root that it cannot use
        return self
