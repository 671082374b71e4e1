"""What a product or scene store says about itself, for xarray, rioxarray, GDAL and GeoZarr."""

import base64
import json
import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from tilestream._version import __version__
from tilestream.io.formats.cf import FORMAT
from tilestream.model.grid import Shape, parse_crs
from tilestream.model.layer import CHUNK, Layer
from tilestream.model.scene import Array, Band, Scene
from tilestream.model.swath import Geometry, Swath

COMPRESSOR = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)


def convention(uuid: str, name: str) -> dict[str, str]:
    home = f"zarr-conventions/{name.rstrip(':')}"
    return {
        "uuid": uuid,
        "name": name,
        "schema_url": f"https://raw.githubusercontent.com/{home}/refs/tags/v0.1/schema.json",
        "spec_url": f"https://github.com/{home}/blob/v0.1/README.md",
    }


_CONVENTIONS = [  # rioxarray knows them only with the colon
    convention("f17cb550-5864-4468-aeb7-f3180cfb622f", "proj:"),
    convention("689b58e2-cf7b-45e0-9fff-9cfc0883d6b4", "spatial:"),
]


@dataclass(frozen=True)
class StoredArray:
    """An array of the store: a layer, or a small one whose `values` are known beforehand."""

    name: str
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    values: Array | None = None
    layer: Layer | None = None
    steps: tuple[int, ...] = ()  # of a layer, before its rows and columns
    chunks: tuple[int, ...] | None = None  # of values


def chunk_shape(grid: Geometry) -> Shape:
    return min(CHUNK, grid.shape[0]), min(CHUNK, grid.shape[1])


def chunk_key(name: str, index: Sequence[int], zarr_format: int) -> str:
    numbers = list(map(str, index))
    return f"{name}/c/{'/'.join(numbers)}" if zarr_format == 3 else f"{name}/{'.'.join(numbers)}"


def describe_input(band: Band) -> dict[str, Any]:
    about: dict[str, Any] = {"source": band.raster.name, "identity": band.raster.identity()}
    about |= {"scale": band.scale, "offset": band.offset, "units": band.units}
    about |= {"nodata": list(map(float, band.stored_nodata)), "saturation": band.saturation}
    place = sha256(repr(band.grid).encode()).hexdigest()[:16]
    return about | {"flag_scheme": band.flag_scheme, **band.constants, "grid": place}


@dataclass(frozen=True)
class Description:
    """`origin` is all that the values depend on; `findings` is what the run learnt."""

    kind: str
    scene: Scene
    layers: Sequence[Layer]
    origin: Mapping[str, Any]
    findings: Mapping[str, Any]

    @property
    def fingerprint(self) -> str | None:
        """Equal for runs with equal results; None if an input's changes cannot be told."""
        if not all(about["identity"] for about in self.origin["inputs"].values()):
            return None
        scene = self.scene.id, self.scene.sensor, self.scene.datetime
        layers = [(x.name, x.dtype.str, x.attributes) for x in self.layers]
        text = json.dumps([__version__, self.kind, scene, layers, self.origin], sort_keys=True)
        return sha256(text.encode()).hexdigest()

    @cached_property
    def _suffixes(self) -> dict[Geometry, str]:
        grids = list(dict.fromkeys(layer.grid for layer in self.layers))
        grids.sort(key=lambda grid: isinstance(grid, Swath) and grid.shape != grid.lat.shape)
        return {grid: f"_{n}" if n else "" for n, grid in enumerate(grids)}

    def attrs(self) -> dict[str, Any]:
        scene = self.scene
        named = {"id": scene.id, "sensor": scene.sensor, "datetime": scene.datetime}
        named["overpass"] = scene.overpass
        about = {"format": FORMAT, "kind": self.kind, "version": __version__}
        about |= {"fingerprint": self.fingerprint, "arrays": [a.name for a in self.arrays]}
        about |= {"processing": scene.processing} if scene.processing else {}
        return {
            "Conventions": "CF-1.11",
            **{key: value for key, value in named.items() if value},
            **scene.constants,
            **(geozarr(self.layers[0].grid, "") if len(self._suffixes) == 1 else {}),
            "tilestream": {**about, **self.origin, **self.findings},
        }

    @cached_property
    def arrays(self) -> list[StoredArray]:
        arrays = [a for grid, end in self._suffixes.items() for a in coordinates(grid, end)]
        return arrays + [stored(layer, self._suffixes[layer.grid]) for layer in self.layers]


def stored(layer: Layer, end: str, steps: int | None = None) -> StoredArray:
    """`end` is the suffix of its coordinates' names. With `steps`, it has a time axis."""
    attrs = {**layer.attributes, **geozarr(layer.grid, end)}
    if isinstance(layer.grid, Swath):
        attrs["coordinates"] = f"lat{end} lon{end}"
    else:
        attrs |= dict.fromkeys(("grid_mapping", "coordinates"), f"spatial_ref{end}")
        attrs |= {"_CRS": {"wkt": layer.grid.crs}} if layer.grid.crs else {}
    attrs |= {"_FillValue": layer.fill} if layer.masks else {}
    dims = (f"y{end}", f"x{end}")
    if steps is None:
        return StoredArray(layer.name, dims, attrs, layer=layer)
    return StoredArray(layer.name, ("time", *dims), attrs, layer=layer, steps=(steps,))


def geozarr(grid: Geometry, end: str) -> dict[str, Any]:
    if isinstance(grid, Swath):
        return {}
    attrs = {
        "zarr_conventions": _CONVENTIONS[not grid.crs :],
        "spatial:dimensions": [f"y{end}", f"x{end}"],
        "spatial:transform": list(grid.transform),
        "spatial:shape": list(grid.shape),
    }
    return attrs | ({"proj:wkt2": grid.crs} if grid.crs else {})


def coordinates(grid: Geometry, end: str) -> Iterator[StoredArray]:
    if isinstance(grid, Swath):
        names = (("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north"))
        for (name, standard, units), degrees in zip(names, grid.centres, strict=True):
            about: dict[str, Any] = {"standard_name": standard, "units": units}
            about |= {"swath_frame": [*grid.frame.transform]}
            yield StoredArray(name + end, (f"y{end}", f"x{end}"), about, degrees)
        return
    a, b, c, d, e, f = grid.transform
    mapping: dict[str, Any] = {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
    axes: dict[str, dict[str, Any]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if grid.crs:
        with warnings.catch_warnings():  # crs_wkt keeps what CF's names cannot
            warnings.filterwarnings("ignore", ".* lost in conversion to CF")
            mapping |= parse_crs(grid.crs).to_cf() | {"spatial_ref": grid.crs}
        axes |= {about["axis"]: about for about in parse_crs(grid.crs).cs_to_cf()}
    yield StoredArray(f"spatial_ref{end}", (), mapping, np.array(0, "i4"))
    if b == d == 0:
        rows, cols = (np.arange(n) + 0.5 for n in grid.shape)
        yield StoredArray(f"y{end}", (f"y{end}",), axes["Y"], f + e * rows)
        yield StoredArray(f"x{end}", (f"x{end}",), axes["X"], c + a * cols)


def _options(array: StoredArray, zarr_format: int) -> dict[str, Any]:
    """The arguments with which zarr-python creates an array."""
    attrs = dict(array.attrs)
    options: dict[str, Any] = {"attributes": attrs}
    if array.layer:
        options["shape"] = (*array.steps, *array.layer.grid.shape)
        options["chunks"] = (1,) * len(array.steps) + chunk_shape(array.layer.grid)
        options["dtype"] = array.layer.dtype
        options["fill_value"] = array.layer.fill
    else:
        assert array.values is not None
        options["data"] = array.values
        options["chunks"] = array.chunks or array.values.shape
        if array.values.ndim == 2:
            options["chunks"] = tuple(min(CHUNK, side) for side in array.values.shape)
        options["config"] = {"write_empty_chunks": True}

    if zarr_format == 2:  # here readers mask by the fill value itself
        sparse = options["fill_value"] if array.steps else None  # a mosaic lacks many chunks
        options["fill_value"] = attrs.pop("_FillValue", sparse)
        attrs["_ARRAY_DIMENSIONS"] = list(array.dims)
        options["compressors"] = COMPRESSOR
    else:
        options["dimension_names"] = array.dims
        if "_FillValue" in attrs and options["dtype"].kind == "f":  # xarray's form
            attrs["_FillValue"] = base64.b64encode(struct.pack("<d", attrs["_FillValue"])).decode()
        options["compressors"] = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
    return options


def skeleton(arrays: Sequence[StoredArray], zarr_format: Any) -> dict[str, Any]:
    """The store in memory, without the layers' chunks or the root's attributes.

    A mosaic has hundreds of arrays that differ only in their shapes and attributes. zarr-python
    takes 10 ms for each, so in v3 it makes the first of a kind, and the others are copies of that.
    """
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), zarr_format=zarr_format)
    firsts: dict[object, dict[str, Any]] = {}
    for array in arrays:
        options = _options(array, zarr_format)
        key = f"{array.name}/zarr.json"
        if not (array.layer and array.steps and zarr_format == 3):
            group.create_array(array.name, **options)
            continue
        kind = array.layer.dtype, str(array.layer.fill)
        if kind not in firsts:
            group.create_array(array.name, **options)
            firsts[kind] = json.loads(files[key].to_bytes())
        chunks = {"name": "regular", "configuration": {"chunk_shape": options["chunks"]}}
        own = {"shape": options["shape"], "chunk_grid": chunks, "attributes": options["attributes"]}
        files[key] = type(files["zarr.json"]).from_bytes(json.dumps(firsts[kind] | own).encode())
    return files


def documents(files: dict[str, Any], groups: Mapping[str, dict[str, Any]]) -> dict[str, bytes]:
    """Completes a skeleton with its groups' attributes: every file but the layers' chunks."""
    store = MemoryStore(files)
    root = zarr.open_group(store, mode="r+")
    for path, attrs in groups.items():
        (root.require_group(path) if path else root).attrs.put(attrs)
    if root.metadata.zarr_format == 2:
        zarr.consolidate_metadata(store)
    found = {key: value.to_bytes() for key, value in files.items()}
    return found | ({"zarr.json": _consolidated(found)} if "zarr.json" in found else {})


def _consolidated(files: Mapping[str, bytes]) -> bytes:
    """As zarr-python does it in v3, but for a warning that no thread can safely silence."""

    def inline(nodes: Mapping[str, Any]) -> dict[str, Any]:
        listed = {"kind": "inline", "must_understand": False, "metadata": nodes}
        return {"consolidated_metadata": listed}

    nodes = {}
    for key in sorted(key for key in files if key.endswith("/zarr.json")):
        node = json.loads(files[key])
        nodes[key.rpartition("/")[0]] = node | (inline({}) if node["node_type"] == "group" else {})
    return json.dumps(json.loads(files["zarr.json"]) | inline(nodes)).encode()
