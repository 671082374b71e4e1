"""GeoTIFFs, through GDAL."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilestream.io.formats.chunked_raster import Chunked, Decode, assign
from tilestream.io.formats.prefetch import Answers, Prefetching
from tilestream.io.formats.quiet import ignoring
from tilestream.io.formats.tiff.deflate import Inflater
from tilestream.io.formats.tiff.ranges import FIRST_PAGE, Block, TiffRanges
from tilestream.io.readers.open_raster import GIS_NODATA
from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import OutsideError, check, is_confined
from tilestream.io.storage.files import File, scratch_errors
from tilestream.io.storage.ranges import Ranges
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Shape, Window
from tilestream.model.scene import Array, Band, Raster

MIN_ROWS = 32  # thinner strips of a local file are decoded together, to spare calls into GDAL
MAX_CACHED_HEADER = 256 << 10  # bytes


def _failure(file: File, error: BaseException) -> InputError:
    while error.__cause__:
        error = error.__cause__
    return InputError(f"{file.label} is damaged or incomplete, or not a GeoTIFF ({error})")


@dataclass(frozen=True)
class _Layer:
    """What a file says of one of its bands."""

    index: int  # from 1
    stored: np.dtype[Any]
    block: Shape
    masked: bool
    meaning: Mapping[str, Any]  # fields of `Band`


@dataclass(frozen=True)
class _Header:
    """What a file says of itself."""

    grid: Grid
    layers: list[_Layer]
    descriptions: list[str]
    tags: dict[str, str]
    names_overviews: bool  # in another file

    def name(self, file: File, layer: _Layer) -> str:
        return f"{file.label} band {layer.index}" if len(self.layers) > 1 else file.label


@contextmanager
def _local_name(file: File, confined: bool) -> Iterator[str]:
    """The name by which GDAL may open a local file."""
    if file.start:
        yield f"/vsisubfile/{file.start}_{file.size},{file.path}"
    elif confined and not file.is_copy:
        with scratch_errors(file.label):
            folder = TemporaryDirectory("-tilestream")
        with folder:
            yield _apart(file.path, Path(folder.name))
    else:
        yield str(file.path)


def _apart(path: Path, folder: Path) -> str:
    """Links a file and its plain sidecars into `folder`. GDAL's others can name any file or URL."""
    if Path(f"{path}.msk").exists():
        raise OutsideError(f"{path}.msk may name other files; store the mask in the GeoTIFF")
    worlds = (path.with_suffix(end) for end in (".tfw", ".TFW", ".tifw", ".wld"))
    for source in {path, Path(f"{path}.aux.xml"), *worlds}:
        if source.exists():
            check(source)
            (folder / source.name).symlink_to(source.resolve())
    return str(folder / path.name)


@contextmanager
def _gdal_decoder(name: str, file: File, layer: _Layer) -> Iterator[Decode]:
    # Opened anew for each read: a handle serves one thread, and closing it empties GDAL's cache,
    # which would otherwise grow to a share of the machine's memory.
    try:
        with (
            rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE", GTIFF_SRS_SOURCE="GEOKEYS"),
            rasterio.DatasetReader(name, driver="GTiff") as source,
        ):
            yield partial(_decode, source, layer)
    except RasterioError as error:
        raise _failure(file, error) from error


def _decode(source: Any, layer: _Layer, piece: Window, out: Array) -> None:
    window = tuple((span.start, span.stop) for span in piece.slices)
    if out.dtype == layer.stored:
        source.read(layer.index, window=window, out=out)
    else:
        assign(out, source.read(layer.index, window=window))
    if layer.masked:
        out[source.read_masks(layer.index, window=window) == 0] = np.nan


class _LocalRaster(Chunked):
    """A band of a file on this machine."""

    joins_chunks = True

    def __init__(self, file: File, header: _Header, layer: _Layer) -> None:
        self._file = file
        self._layer = layer
        self._confined = is_confined()
        height, width = layer.block
        height *= max(1, MIN_ROWS // height)
        super().__init__(header.name(file, layer), header.grid.shape, layer.stored, (height, width))
        if layer.masked:
            self.dtype = np.dtype("f4")

    def read(self, window: Window, out: Array) -> None:
        if self.is_whole_chunks(window):
            self.decode(window, out)
        else:
            super().read(window, out)

    @contextmanager
    def decoder(self, chunks: Sequence[Window]) -> Iterator[Decode]:
        with (
            _local_name(self._file, self._confined) as name,
            _gdal_decoder(name, self._file, self._layer) as decode,
        ):
            yield decode

    def decode(self, chunk: Window, out: Array) -> None:
        with self.decoder([chunk]) as decode:
            decode(chunk, out)

    def identity(self) -> str | None:
        return self._file.identity()


class _RemoteRaster(Prefetching):
    """A band of a file at a URL. Its chunks are the file's own tiles or strips."""

    def __init__(self, file: File, tiff: TiffRanges, header: _Header, layer: _Layer) -> None:
        self._file = file
        self._tiff = tiff
        self._layer = layer
        self._ranges = Ranges(file)
        block = tiff.images[0].block
        super().__init__(header.name(file, layer), header.grid.shape, layer.stored, block)
        if layer.masked:
            self.dtype = np.dtype("f4")
        self._inflater = None if layer.masked else Inflater.of(tiff.images[0], layer.stored)
        self.joins_chunks = self._inflater is None

    def _blocks(self, chunk: Window) -> list[Block]:
        return self._tiff.blocks(chunk, self._layer.index - 1, self._layer.masked)

    def fetched_size(self, chunk: Window) -> int:
        return sum(block.size for block in self._blocks(chunk))

    def request(self, chunks: Sequence[Window], urgent: bool) -> dict[Window, Answers]:
        spans = {chunk: [block.span for block in self._blocks(chunk)] for chunk in chunks}
        answers = self._ranges.request((s for each in spans.values() for s in each), urgent)
        return {chunk: [answers[span] for span in each] for chunk, each in spans.items()}

    def _received(self, chunk: Window, answers: Answers) -> dict[Block, bytes]:
        received = {}
        for block, answer in zip(self._blocks(chunk), answers, strict=True):
            received[block] = bytes(answer.result())
            if len(received[block]) != block.size:
                raise InputError(f"{self._file.label} is damaged or incomplete: it is cut short")
        return received

    @contextmanager
    def decoder_of(self, answers: Mapping[Window, Answers]) -> Iterator[Decode]:
        def inflate(chunk: Window, out: Array) -> None:
            own = answers[chunk]
            if self._inflater and own and self._inflater.decode(own[0].result(), out):
                return
            with self._gdal_decoder_of({chunk: own}) as decode:
                decode(chunk, out)

        if self._inflater:
            yield inflate
        else:
            with self._gdal_decoder_of(answers) as decode:
                yield decode

    @contextmanager
    def _gdal_decoder_of(self, answers: Mapping[Window, Answers]) -> Iterator[Decode]:
        blocks: dict[Block, bytes] = {}
        for chunk, each in answers.items():
            blocks |= self._received(chunk, each)
        with (
            rasterio.MemoryFile(self._tiff.excerpt(blocks)) as memory,
            _gdal_decoder(memory.name, self._file, self._layer) as decode,
        ):
            yield decode

    def identity(self) -> str | None:
        return self._file.identity()


@dataclass(frozen=True)
class GeoTiff:
    bands: list[Band]
    descriptions: list[str]
    tags: dict[str, str]


def request_header(file: File) -> None:
    """Starts to fetch a remote file's header, so that several files take the time of one."""
    file.request_start(FIRST_PAGE)


def open_geotiff(file: File) -> GeoTiff:
    rasters: list[Raster]
    if isinstance(file.place, Remote):
        tiff = TiffRanges(file)
        with _opening(file):
            # One thread does this, since each new one would first open PROJ's database.
            header = background.threads("gdal", 1).submit(_header_from, tiff.description()).result()
        rasters = [_RemoteRaster(file, tiff, header, layer) for layer in header.layers]
    else:
        with _opening(file), _local_name(file, is_confined()) as name:
            header = _read_header(name)
        rasters = [_LocalRaster(file, header, layer) for layer in header.layers]
    if header.names_overviews and (is_confined() or isinstance(file.place, Remote)):
        raise OutsideError(f"{file.label} names another file as its overviews; remove that")
    bands = [
        Band(raster, header.grid, **layer.meaning)
        for raster, layer in zip(rasters, header.layers, strict=True)
    ]
    return GeoTiff(bands, list(header.descriptions), dict(header.tags))


@contextmanager
def _opening(file: File) -> Iterator[None]:
    try:
        yield
    except NotGeoreferencedWarning:
        raise InputError(f"{file.label} is not georeferenced, or is cut short") from None
    except UnicodeError:
        raise InputError(
            f"{file.label} has a path or tags that are not UTF-8; rename it, or save it again"
        ) from None
    except RasterioError as error:
        raise _failure(file, error) from error


def _header_from(description: bytes) -> _Header:
    """The header of a TIFF in memory. Like bands of a scene share one."""
    if len(description) > MAX_CACHED_HEADER:
        return _cached_header.__wrapped__(description)
    return _cached_header(description)


@lru_cache(maxsize=64)
def _cached_header(description: bytes) -> _Header:
    with rasterio.MemoryFile(description) as memory:
        return _read_header(memory.name)


def _read_header(name: str) -> _Header:
    with ignoring(NotGeoreferencedWarning), rasterio.open(name, driver="GTiff") as source:
        if source.transform.is_identity or source.transform.is_degenerate:
            raise NotGeoreferencedWarning
        crs = source.crs.to_wkt(version="WKT2_2019") if source.crs else None
        return _Header(
            Grid(crs, source.transform[:6], source.shape),
            [_layer(source, index) for index in source.indexes],
            [text or "" for text in source.descriptions],
            source.tags(),
            names_overviews=bool(source.get_tag_item("OVERVIEW_FILE", "OVERVIEWS")),
        )


def _layer(source: Any, index: int) -> _Layer:
    tags = {key.lower(): value for key, value in (source.tags() | source.tags(index)).items()}
    nodata = source.nodatavals[index - 1]
    stored = np.dtype(source.dtypes[index - 1].replace("complex_int16", "c8"))
    most = GIS_NODATA if stored.kind == "f" else np.inf
    masked = any(flag.name == "per_dataset" for flag in source.mask_flag_enums[index - 1])
    meaning = {
        "scale": source.scales[index - 1],
        "offset": source.offsets[index - 1],
        "nodata": () if nodata is None else (nodata,),
        "units": source.units[index - 1] or tags.get("units") or None,
        "stored_range": (-most, most),
        "flag_scheme": tags.get("flag_scheme"),
    }
    return _Layer(index, stored, source.block_shapes[index - 1], masked, meaning)
