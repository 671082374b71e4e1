"""The bands of a GeoTIFF, on a disk or at a URL.

GDAL reads the header, and decodes the pixels of local files. A remote file's blocks are fetched by
tilestream, and are then decoded by `Inflater` where it can, and otherwise by GDAL from memory.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilestream.io.formats.chunked_raster import GIS_NODATA, ChunkedRaster, Decode, assign
from tilestream.io.formats.prefetch import Answers, PrefetchingRaster
from tilestream.io.formats.quiet import ignoring
from tilestream.io.formats.tiff.deflate import Inflater
from tilestream.io.formats.tiff.directory import other_format_message
from tilestream.io.formats.tiff.ranges import FIRST_PAGE, TiffBlock, TiffRanges
from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import OutsideError, check, is_confined
from tilestream.io.storage.files import File, scratch_errors
from tilestream.io.storage.ranges import RangeFetcher
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Shape, Window
from tilestream.model.scene import Array, Band, Raster

MIN_ROWS = 32  # thinner strips of a local file are decoded together, to spare calls into GDAL
MODIS_DIVISOR = 10000  # the "scale_factor" of its reflectance, by which counts are divided
MAX_CACHED_HEADER = 256 << 10  # bytes
_WORLD_FILE_SUFFIXES = (".tfw", ".TFW", ".tifw", ".wld")


@dataclass(frozen=True)
class GeoTiff:
    """An opened GeoTIFF."""

    bands: list[Band]
    descriptions: list[str]  # one for each band, and empty where the file gives none
    tags: dict[str, str]  # GDAL's metadata of the whole file


@dataclass(frozen=True)
class _BandHeader:
    """What a GeoTIFF's header says about one of its bands."""

    index: int  # from 1, as GDAL counts
    stored_dtype: np.dtype[Any]
    block_shape: Shape
    is_masked: bool  # by a mask or an alpha band; it is then read as float32, NaN where masked
    band_fields: Mapping[str, Any]  # keyword arguments for `Band`
    alpha_index: int | None = None  # of an alpha band that GDAL itself does not mask by
    tagged_scaling: tuple[float, float] | None = None  # a scale and an offset in plain tags


@dataclass(frozen=True)
class _FileHeader:
    """What a GeoTIFF's header says about the whole file."""

    grid: Grid
    bands: list[_BandHeader]
    descriptions: list[str]
    tags: dict[str, str]
    has_external_overviews: bool  # whether it names another file as its overviews

    def raster_name(self, file: File, band: _BandHeader) -> str:
        """Return the name of a band's raster, for messages and provenance."""
        if len(self.bands) > 1:
            return f"{file.label} band {band.index}"
        return file.label


def request_header(file: File) -> None:
    """Start to fetch a remote file's header, so that several files take the time of one."""
    file.request_start(FIRST_PAGE)


def open_geotiff(file: File) -> GeoTiff:
    """Read a GeoTIFF's header and return its bands, whose pixels are read only on demand."""
    rasters: list[Raster]
    if isinstance(file.place, Remote):
        tiff = TiffRanges(file)
        with _opening_errors(file):
            # One thread does this, since each new one would first open PROJ's database.
            gdal_thread = background.threads("gdal", count=1)
            header = gdal_thread.submit(_header_from_bytes, tiff.header_only()).result()
        rasters = [_RemoteTiffRaster(file, tiff, header, band) for band in header.bands]
    else:
        with _opening_errors(file), _gdal_name(file, confined=is_confined()) as name:
            header = _read_header(name)
        rasters = [_LocalTiffRaster(file, header, band) for band in header.bands]

    # GDAL could open that other file, which may be any path or URL.
    if header.has_external_overviews and (is_confined() or isinstance(file.place, Remote)):
        raise OutsideError(f"{file.label} names another file as its overviews; remove that")
    bands = []
    for raster, band, description in zip(rasters, header.bands, header.descriptions, strict=True):
        # A file's name says what its band is only if it has no other.
        names = (description, Path(file.name).stem if len(rasters) == 1 else "")
        opened = Band(raster, header.grid, **band.band_fields, names=tuple(filter(None, names)))
        bands.append(_with_tagged_scaling(opened, band))
    return GeoTiff(bands, list(header.descriptions), dict(header.tags))


def _with_tagged_scaling(band: Band, header: _BandHeader) -> Band:
    """Apply the scale and offset of plain tags, unless the values have been scaled already.

    A program that unpacks counts to floats often leaves their tags behind.
    """
    if header.tagged_scaling is None:
        return band
    if header.stored_dtype.kind == "f":
        values = band.sample()
        if not values.size or (values % 1).any():
            return band
    scale, offset = header.tagged_scaling
    return replace(band, scale=scale, offset=offset)


def _damage_error(file: File, error: BaseException) -> InputError:
    """Return the error for a file that GDAL cannot read, with GDAL's innermost reason."""
    other_format = other_format_message(file.label, file.read(0, 64))
    if other_format:
        return InputError(other_format)
    while error.__cause__:
        error = error.__cause__
    return InputError(f"{file.label} is damaged or incomplete, or not a GeoTIFF ({error})")


@contextmanager
def _opening_errors(file: File) -> Iterator[None]:
    """Report rasterio's failures to read a header as `InputError`."""
    try:
        yield
    except NotGeoreferencedWarning:
        raise InputError(f"{file.label} is not georeferenced, or is cut short") from None
    except UnicodeError:
        raise InputError(
            f"{file.label} has a path or tags that are not UTF-8; rename it, or save it again"
        ) from None
    except RasterioError as error:
        raise _damage_error(file, error) from error


def _header_from_bytes(tiff: bytes) -> _FileHeader:
    """Return the header of a TIFF in memory. It is cached, since bands often share one."""
    if len(tiff) > MAX_CACHED_HEADER:
        return _cached_header.__wrapped__(tiff)  # the same function, without the cache
    return _cached_header(tiff)


@lru_cache(maxsize=64)
def _cached_header(tiff: bytes) -> _FileHeader:
    with rasterio.MemoryFile(tiff) as memory:
        return _read_header(memory.name)


def _read_header(name: str) -> _FileHeader:
    """Read the header of the file that GDAL knows by `name`. It must be georeferenced."""
    with ignoring(NotGeoreferencedWarning), rasterio.open(name, driver="GTiff") as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise NotGeoreferencedWarning
        crs = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
        return _FileHeader(
            grid=Grid(crs, dataset.transform[:6], dataset.shape),
            bands=[_read_band_header(dataset, index) for index in dataset.indexes],
            descriptions=[text or "" for text in dataset.descriptions],
            tags=dataset.tags(),
            has_external_overviews=bool(dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS")),
        )


def _read_band_header(dataset: Any, index: int) -> _BandHeader:
    """Describe the band of a rasterio dataset that has the number `index`, counted from 1."""
    position = index - 1
    file_and_band_tags = dataset.tags() | dataset.tags(index)
    tags = {key.lower(): value for key, value in file_and_band_tags.items()}
    nodata = dataset.nodatavals[position]
    if nodata is None:
        nodata = _tagged_number(tags, "_fillvalue", "nodata", "missing_value")
    # NumPy has no complex integers. Any complex type is refused later, with a clear message.
    stored_dtype = np.dtype(dataset.dtypes[position].replace("complex_int16", "c8"))
    largest_valid = GIS_NODATA if stored_dtype.kind == "f" else np.inf
    is_masked = any(flag.name == "per_dataset" for flag in dataset.mask_flag_enums[position])
    # GDAL takes an alpha band for a mask only in a file of two or four bands.
    kinds = [kind.name for kind in dataset.colorinterp]
    has_unused_alpha = "alpha" in kinds and kinds[position] != "alpha" and not is_masked
    has_scaling = dataset.scales[position] != 1 or dataset.offsets[position] != 0
    band_fields = {
        "scale": dataset.scales[position],
        "offset": dataset.offsets[position],
        "nodata": () if nodata is None else (nodata,),
        "units": dataset.units[position] or tags.get("units") or tags.get("unit") or None,
        "stored_range": (-largest_valid, largest_valid),
        "flag_scheme": tags.get("flag_scheme"),
    }
    return _BandHeader(
        index,
        stored_dtype,
        dataset.block_shapes[position],
        is_masked or has_unused_alpha,
        band_fields,
        alpha_index=kinds.index("alpha") + 1 if has_unused_alpha else None,
        tagged_scaling=None if has_scaling else _tagged_scaling(tags),
    )


def _tagged_scaling(tags: Mapping[str, str]) -> tuple[float, float] | None:
    """Return the scale and offset that AppEEARS, HLS and others write as plain tags, if any."""
    scale = _tagged_number(tags, "scale_factor")
    offset = _tagged_number(tags, "add_offset") or 0.0
    if scale == MODIS_DIVISOR:
        scale = 1 / MODIS_DIVISOR
    if not np.isfinite([scale or 1.0, offset]).all() or (scale or 1.0, offset) == (1, 0):
        return None
    return scale or 1.0, offset


def _tagged_number(tags: Mapping[str, str], *keys: str) -> float | None:
    """Return the number in the first of some tags that holds one."""
    for key in keys:
        with suppress(KeyError, ValueError):
            return float(tags[key].rstrip("f"))  # netCDF's tools write 0.02f
    return None


@contextmanager
def _gdal_name(file: File, confined: bool) -> Iterator[str]:
    """Yield the name by which GDAL may open a local file.

    `confined` says that reading is restricted to allowed roots. GDAL then sees the file in a
    temporary folder, away from sidecar files that could lead it elsewhere.
    """
    if file.start:  # a member of a plain tar archive
        yield f"/vsisubfile/{file.start}_{file.size},{file.path}"
    elif confined and not file.is_copy:
        with scratch_errors(file.label):
            folder = TemporaryDirectory("-tilestream")
        with folder:
            yield _link_with_safe_sidecars(file.path, Path(folder.name))
    else:
        yield str(file.path)


def _link_with_safe_sidecars(path: Path, folder: Path) -> str:
    """Link a file, its world file and its .aux.xml into `folder`, and return the file's new name.

    GDAL's other sidecars are left behind, since they can name any file or URL.
    """
    if Path(f"{path}.msk").exists():
        raise OutsideError(f"{path}.msk may name other files; store the mask in the GeoTIFF")
    world_files = [path.with_suffix(suffix) for suffix in _WORLD_FILE_SUFFIXES]
    for source in {path, Path(f"{path}.aux.xml"), *world_files}:
        if source.exists():
            check(source)
            (folder / source.name).symlink_to(source.resolve())
    return str(folder / path.name)


@contextmanager
def _gdal_decoder(name: str, file: File, band: _BandHeader) -> Iterator[Decode]:
    """Open the file that GDAL knows by `name`, and yield a function that decodes a band's windows.

    The file is opened anew for each read. A handle serves only one thread, and closing it empties
    GDAL's cache, which would otherwise grow to a share of the machine's memory.
    """
    try:
        with (
            rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE", GTIFF_SRS_SOURCE="GEOKEYS"),
            rasterio.DatasetReader(name, driver="GTiff") as dataset,
        ):
            yield partial(_decode, dataset, band)
    except RasterioError as error:
        raise _damage_error(file, error) from error


def _decode(dataset: Any, band: _BandHeader, window: Window, out: Array) -> None:
    """Fill `out` with a window of a band of a rasterio dataset."""
    rows, cols = window.slices
    bounds = (rows.start, rows.stop), (cols.start, cols.stop)
    if out.dtype == band.stored_dtype:
        dataset.read(band.index, window=bounds, out=out)
    else:
        assign(out, dataset.read(band.index, window=bounds))
    if band.alpha_index:
        out[dataset.read(band.alpha_index, window=bounds) == 0] = np.nan
    elif band.is_masked:
        out[dataset.read_masks(band.index, window=bounds) == 0] = np.nan


class _LocalTiffRaster(ChunkedRaster):
    """A band of a GeoTIFF on this machine."""

    joins_chunks = True

    def __init__(self, file: File, header: _FileHeader, band: _BandHeader) -> None:
        self._file = file
        self._band = band
        self._confined = is_confined()
        block_height, block_width = band.block_shape
        blocks_per_chunk = max(1, MIN_ROWS // block_height)
        chunk_shape = blocks_per_chunk * block_height, block_width
        name = header.raster_name(file, band)
        super().__init__(name, header.grid.shape, band.stored_dtype, chunk_shape)
        if band.is_masked:
            self.dtype = np.dtype("f4")

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with a window. One of whole chunks takes a single call into GDAL."""
        if self.is_whole_chunks(window):
            self.decode(window, out)
        else:
            super().read(window, out)

    @contextmanager
    def decoder(self, chunks: Sequence[Window]) -> Iterator[Decode]:
        """Open the file once for all the chunks of one read."""
        with (
            _gdal_name(self._file, self._confined) as name,
            _gdal_decoder(name, self._file, self._band) as decode,
        ):
            yield decode

    def decode(self, chunk: Window, out: Array) -> None:
        with self.decoder([chunk]) as decode:
            decode(chunk, out)

    def identity(self) -> str | None:
        return self._file.identity()


class _RemoteTiffRaster(PrefetchingRaster):
    """A band of a GeoTIFF at a URL. Its chunks are the file's own tiles or strips.

    A chunk's answers are the bytes of its blocks: the band's own, and any that its mask needs.
    """

    def __init__(
        self, file: File, tiff: TiffRanges, header: _FileHeader, band: _BandHeader
    ) -> None:
        self._file = file
        self._tiff = tiff
        self._band = band
        self._fetcher = RangeFetcher(file)
        image = tiff.images[0]
        name = header.raster_name(file, band)
        super().__init__(name, header.grid.shape, band.stored_dtype, image.block_shape)
        if band.is_masked:
            self.dtype = np.dtype("f4")
        self._inflater = None if band.is_masked else Inflater.of(image, band.stored_dtype)
        self.joins_chunks = self._inflater is None

    def _blocks(self, chunk: Window) -> list[TiffBlock]:
        return self._tiff.blocks(chunk, self._band.index - 1, self._band.is_masked)

    def fetched_size(self, chunk: Window) -> int:
        return sum(block.size for block in self._blocks(chunk))

    def request(self, chunks: Sequence[Window], urgent: bool) -> dict[Window, Answers]:
        """Ask for the blocks of all the chunks together, so that neighbours share a request."""
        ranges = {chunk: [block.byte_range for block in self._blocks(chunk)] for chunk in chunks}
        futures = self._fetcher.request(chain.from_iterable(ranges.values()), urgent)
        return {chunk: [futures[byte_range] for byte_range in ranges[chunk]] for chunk in ranges}

    @contextmanager
    def decoder_of(self, answers: Mapping[Window, Answers]) -> Iterator[Decode]:
        """Yield the inflater's way of decoding the chunks, or GDAL's if there is no inflater."""
        inflater = self._inflater
        if inflater is None:
            with self._gdal_decoder_of(answers) as decode:
                yield decode
            return

        def inflate(chunk: Window, out: Array) -> None:
            """Decode one chunk, and leave it to GDAL if it is unwritten or does not inflate."""
            futures = answers[chunk]
            if futures and inflater.decode(futures[0].result(), out):
                return
            with self._gdal_decoder_of({chunk: futures}) as decode:
                decode(chunk, out)

        yield inflate

    @contextmanager
    def _gdal_decoder_of(self, answers: Mapping[Window, Answers]) -> Iterator[Decode]:
        """Wait for the chunks' blocks, and open a TIFF in memory that holds just those."""
        blocks: dict[TiffBlock, bytes] = {}
        for chunk, futures in answers.items():
            for block, future in zip(self._blocks(chunk), futures, strict=True):
                data = bytes(future.result())
                if len(data) != block.size:
                    raise InputError(
                        f"{self._file.label} is damaged or incomplete: it is cut short"
                    )
                blocks[block] = data
        with (
            rasterio.MemoryFile(self._tiff.excerpt(blocks)) as memory,
            _gdal_decoder(memory.name, self._file, self._band) as decode,
        ):
            yield decode

    def identity(self) -> str | None:
        return self._file.identity()
