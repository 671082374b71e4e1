"""The daemon's configuration file. Its relative paths are made absolute as it is read."""

import ipaddress
import os
import re
from datetime import date
from itertools import permutations
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from tilestream.io.readers.modis.filenames import KINDS, PRODUCTS, TILE, GranuleName
from tilestream.io.readers.modis.reader import ModisReader
from tilestream.io.settings import parse_setting
from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.locations import is_url, normalise, redact
from tilestream.model.errors import InputError
from tilestream.model.setting import FileRef
from tilestream.model.text import Strict, read_text, read_toml
from tilestream.products.options import OutputType, TransferMode

SHORTEST_TOKEN = 16


def _absolute(location: str, info: ValidationInfo) -> str:
    if not location.strip() or "\0" in location:
        raise ValueError("is not a path")
    if is_url(location := normalise(location)):
        return location.rstrip("/")
    return os.path.normpath(Path(info.context or "", location))


def _local(location: str) -> str:
    if is_url(location):
        raise ValueError("must be a path on this machine, not a URL")
    return location


def _maybe_file(value: Any, info: ValidationInfo) -> Any:
    """Make a recipe, a sensor or a setting absolute, if it names a local file."""
    folder = Path(info.context or "")
    setting = parse_setting("a setting", value, folder)
    return str(setting.absolute(folder)) if isinstance(setting, FileRef) else value


def _name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise ValueError("goes into URLs, so must be 1 to 64 ASCII letters, digits, - _ and .")
    return name


def _listed(value: Any) -> Any:
    return [word.strip() for word in value.split(",")] if isinstance(value, str) else value


def _several(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _text(value: Any) -> Any:
    """TOML reads a bare date, or a bare EPSG code, as something other than text."""
    return value if isinstance(value, bool | list | dict) else str(value)


def _product(given: str) -> str:
    if given.upper() not in PRODUCTS:
        raise ValueError(f"{given!r} is not MOD or MYD followed by one of {', '.join(KINDS)}")
    return given.upper()


def _tile(given: str) -> str:
    if not re.fullmatch(TILE, given.lower()):
        raise ValueError(f"{given!r} is not a tile from h00v00 to h35v17")
    return given.lower()


def _day(given: Any) -> date:
    try:
        return date.fromisoformat(str(given))
    except ValueError:
        raise ValueError(f"{given} is not a day such as 2020-06-01") from None


Place = Annotated[str, AfterValidator(_absolute)]
Folder = Annotated[Place, AfterValidator(_local)]
Named = Annotated[str, AfterValidator(_maybe_file)]
Text = Annotated[str, BeforeValidator(_text)]
Words = Annotated[list[str], BeforeValidator(_listed)]
Settings = dict[str, Annotated[Any, AfterValidator(_maybe_file)]]
Seconds = Annotated[float, Field(ge=0, le=1e8)]
Interval = Annotated[float, Field(gt=0, le=1e6)]


class Mosaic(Strict):
    """The options of `tilestream mosaic`."""

    output: Place
    crs: Text
    resolution: float
    bounds: Annotated[list[float], BeforeValidator(_listed)] | None = None
    start: Text | None = Field(None, description="Default: 1 January of the first scene's year")
    period: Text | None = None
    reduce: Words | None = None
    resampling: str | None = None
    observations: Literal["keep", "drop"] | None = Field(
        None, description="With drop, updates read the products again. Default: keep"
    )
    outputs: Words | None = Field(None, description="Default: all that the products hold")
    set: Settings = Field({}, description="The parameters of plugins' reducers")
    gather: Seconds = Field(1, description="Seconds without a new scene that end a burst")
    max_delay: Seconds = Field(600, description="Seconds after which a long burst is cut")


class Zones(Strict):
    """The options of `tilestream zones`, for a table of the mosaic that is kept current."""

    output: Folder
    zones: Place
    field: str | None = None
    names: Place | None = None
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

    products: Annotated[
        list[Annotated[str, AfterValidator(_product)]], BeforeValidator(_listed)
    ] = Field([], description="Such as MOD09GA; default: all that can be read")
    tiles: Annotated[list[Annotated[str, AfterValidator(_tile)]], BeforeValidator(_listed)] = Field(
        [], description="Such as h17v04; default: all, and swaths"
    )
    start: Annotated[date, BeforeValidator(_day)] | None = Field(None, description="The first day")
    end: Annotated[date, BeforeValidator(_day)] | None = Field(None, description="The last day")

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start={self.start} is after end={self.end}")
        for swath in (name for name in self.products if self.tiles and name.endswith("_L2")):
            raise ValueError(f"{swath} is a swath, in no tile; give it a pipeline without tiles")
        return self

    def leaves_out(self, product: str) -> bool:
        return product not in (self.products or PRODUCTS)

    def takes(self, name: GranuleName) -> bool:
        in_time = (self.start or date.min) <= name.day <= (self.end or date.max)
        in_place = not self.tiles or name.place in self.tiles
        return in_time and in_place and not self.leaves_out(name.product)


class Pipeline(Strict):
    name: Annotated[str, AfterValidator(_name)]
    watch: Folder | None = None
    poll: Place | None = Field(None, description="An fsspec prefix, such as s3://bucket/scenes")
    stac: Search | None = None
    modis: Modis | None = None
    include: Annotated[list[str], BeforeValidator(_several)] = Field(
        [], description="Patterns, one of which a found scene's name must match"
    )
    interval: Interval | None = Field(None, description="Seconds between looks; default: 1 or 60")
    settle: Seconds = Field(2, description="Seconds for which a whole scene must not change")
    patience: Seconds = Field(30, description="The same, for one that does not look whole")
    roots: Annotated[list[Place], BeforeValidator(_several)] = Field(
        [], description="Where else scenes and their assets may lie"
    )

    products: Place
    recipe: Named = "lst"
    outputs: Words | None = None
    set: Settings = {}
    expressions: dict[str, str] = Field({}, description="As with --expr")
    sensor: Named | None = None
    bands: dict[str, Text] = {}
    plugins: Annotated[list[Folder], BeforeValidator(_several)] = []
    dtype: OutputType = "packed"
    zarr_format: Literal[2, 3] = 3
    device: Text | None = None
    tile: int | None = None
    memory: Text | None = None
    transfer: TransferMode = "auto"
    threads: int | None = None

    attempts: int = Field(4, ge=1, le=100, description="Failures after which a scene is set aside")
    backoff: Interval = Field(1, description="Seconds before a second try; it doubles each time")
    timeout: Interval = Field(300, description="Seconds without progress that end a worker")
    mosaic: Mosaic | None = None
    zones: list[Zones] = []

    @property
    def scene_roots(self) -> list[str]:
        return [*filter(None, [self.watch, self.poll]), *self.roots]

    @property
    def written(self) -> dict[str, str]:
        return {"products": self.products} | ({"mosaic": self.mosaic.output} if self.mosaic else {})

    def only_reader(self) -> ModisReader | None:
        """Return the one reader whose files are taken from `watch` and `poll`, if there is one."""
        return ModisReader(self.modis) if self.modis else None

    def bands_for(self, source: str) -> dict[str, str]:
        """Return the mapping of roles with which a scene is opened."""
        reader = self.only_reader()
        implied = reader.bands_for(redact(source).rpartition("/")[2]) if reader else {}
        return implied | self.bands

    @model_validator(mode="after")
    def _has_scenes(self) -> Self:
        if self.stac and not self.roots:
            raise ValueError("stac needs roots: the URL prefixes under which its assets lie")
        if not self.scene_roots:
            raise ValueError("needs watch, poll, stac or roots, to say where its scenes are")
        if self.modis and not (self.watch or self.poll):
            raise ValueError("modis chooses among the files of watch or poll; give one of them")
        if self.poll and self.poll.startswith(("http://", "https://")):
            raise ValueError("poll needs a store that lists sizes; a web server's pages do not")
        if self.zones and not self.mosaic:
            raise ValueError("zones makes tables of the mosaic, so it needs one")
        Roots(self.scene_roots)
        return self


class Config(Strict):
    """The configuration of `tilestream serve`."""

    format: Literal[1] = 1
    state: Folder = Field("state", validate_default=True)
    listen: Text = "127.0.0.1:8750"
    token: SecretStr | None = Field(None, description="Or token_file, or $TILESTREAM_TOKEN")
    token_file: Folder | None = None
    max_queue: int = Field(10_000, ge=1, description="Unfinished jobs of each pipeline")
    drain: Seconds = Field(60, description="Seconds that work under way gets after SIGTERM")
    pipeline: list[Pipeline] = Field(min_length=1, max_length=64)
    _folder: Path = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        self._folder = context

    @property
    def folder(self) -> Path:
        return self._folder

    @field_validator("listen")
    @classmethod
    def _is_address(cls, listen: str) -> str:
        found = re.fullmatch(r"(\[[\da-fA-F:.]+]|[\w.-]+):(\d{1,5})", listen.strip())
        if not found or int(found[2]) > 65535:
            raise ValueError("is not HOST:PORT, such as 127.0.0.1:8750")
        return found[0]

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @model_validator(mode="after")
    def _keeps_apart(self) -> Self:
        names = [pipeline.name.lower() for pipeline in self.pipeline]
        for name in {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two pipelines are called {name}")
        written = [("state", self.state)]
        written += [(f"{p.name}'s table", z.output) for p in self.pipeline for z in p.zones]
        written += [(f"{p.name}'s {k}", at) for p in self.pipeline for k, at in p.written.items()]
        for (what, place), (other, outer) in permutations(written, 2):
            if Roots([redact(outer)]).contains(redact(place)) and (
                other != "state" or place == outer
            ):
                raise ValueError(f"{what} lies in {other}; give each a place of its own")
        for pipeline in self.pipeline:
            sources = Roots(filter(None, [pipeline.watch, pipeline.poll]))
            for what, place in {"state": self.state, **pipeline.written}.items():
                if sources.contains(redact(place)):
                    raise ValueError(f"{pipeline.name} would find its own {what} among its scenes")
        return self


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_config(path: Path) -> Config:
    """Its `token` is the one in force, wherever that was given."""
    config = read_toml(path, Config, context=path.absolute().parent)
    token = config.token.get_secret_value() if config.token else os.environ.get("TILESTREAM_TOKEN")
    if config.token_file:
        token = read_text(Path(config.token_file)).strip()
    if token is None and not is_loopback(config.address[0]):
        raise InputError(
            f"{path}: listen={config.listen} can be reached from other machines, so it needs a "
            "token; set token_file, or TILESTREAM_TOKEN"
        )
    if token is not None and not re.fullmatch(rf"[!-~]{{{SHORTEST_TOKEN},}}", token):
        raise InputError(
            f"the token must be at least {SHORTEST_TOKEN} characters of ASCII, without spaces; "
            "`openssl rand -hex 16` makes one"
        )
    return config.model_copy(update={"token": token and SecretStr(token)})
