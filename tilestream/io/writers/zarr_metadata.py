"""The metadata and coordinates of the Zarr stores that tilestream writes.

The georeferencing is written three ways: by CF for xarray and rioxarray, by GeoZarr, and in GDAL's
`_CRS`. A scene store may have several grids, so the names of a grid's dimensions and coordinates
have a suffix, which is empty for the first grid and then `_1`, `_2` and so on.
"""

import base64
import json
import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from tilestream._version import __version__
from tilestream.io.formats.cf import FORMAT
from tilestream.io.formats.zarr.chunks import COMPRESSOR
from tilestream.model.grid import Grid, Shape, parse_crs
from tilestream.model.layer import CHUNK, Layer
from tilestream.model.scene import Array, Band, Scene
from tilestream.model.swath import Geometry, Swath


def convention(uuid: str, name: str) -> dict[str, str]:
    """Return the entry of the attribute `zarr_conventions` that declares one convention."""
    repository = f"zarr-conventions/{name.rstrip(':')}"
    return {
        "uuid": uuid,
        "name": name,
        "schema_url": f"https://raw.githubusercontent.com/{repository}/refs/tags/v0.1/schema.json",
        "spec_url": f"https://github.com/{repository}/blob/v0.1/README.md",
    }


# rioxarray knows these names only with the colon.
_PROJ_CONVENTION = convention("f17cb550-5864-4468-aeb7-f3180cfb622f", "proj:")
_SPATIAL_CONVENTION = convention("689b58e2-cf7b-45e0-9fff-9cfc0883d6b4", "spatial:")


@dataclass(frozen=True)
class StoredArray:
    """An array of a store: either a `layer` that a run fills, or `values` known beforehand."""

    name: str
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    values: Array | None = None
    layer: Layer | None = None
    steps: tuple[int, ...] = ()  # the length of a layer's time axis, if it has one
    chunks: tuple[int, ...] | None = None  # the chunk shape of 1-D `values`; by default all in one


def chunk_shape(grid: Geometry) -> Shape:
    """Return the shape of the chunks of a layer on a grid."""
    height, width = grid.shape
    return min(CHUNK, height), min(CHUNK, width)


def chunk_key(name: str, index: Sequence[int], zarr_format: int) -> str:
    """Return the key of a chunk of an array: `lst/c/0/1` in Zarr v3, or `lst/0.1` in v2."""
    numbers = [str(number) for number in index]
    if zarr_format == 3:
        return f"{name}/c/{'/'.join(numbers)}"
    return f"{name}/{'.'.join(numbers)}"


def describe_input(band: Band) -> dict[str, Any]:
    """Return what a store's provenance records of an input: its source, calibration and grid."""
    return {
        "source": band.raster.name,
        "identity": band.raster.identity(),
        "scale": band.scale,
        "offset": band.offset,
        "units": band.units,
        "nodata": [float(value) for value in band.stored_nodata],
        "saturation": band.saturation,
        "flag_scheme": band.flag_scheme,
        **band.constants,
        "grid": sha256(repr(band.grid).encode()).hexdigest()[:16],
    }


@dataclass(frozen=True)
class StoreDescription:
    """All that a product or a scene store says about itself.

    Attributes
    ----------
    kind
        `product` or `scene`.
    origin
        The provenance that the values depend on, such as the recipe. Its `inputs` has the result
        of `describe_input` for each raster that is read.
    findings
        The provenance that only the run can give, such as statistics and warnings.
    """

    kind: str
    scene: Scene
    layers: Sequence[Layer]
    origin: Mapping[str, Any]
    findings: Mapping[str, Any]

    @property
    def fingerprint(self) -> str | None:
        """A hash that is equal for runs with equal results; None if an input has no identity."""
        if not all(record["identity"] for record in self.origin["inputs"].values()):
            return None
        scene = self.scene.id, self.scene.sensor, self.scene.datetime
        layers = [(layer.name, layer.dtype.str, layer.attributes) for layer in self.layers]
        text = json.dumps([__version__, self.kind, scene, layers, self.origin], sort_keys=True)
        return sha256(text.encode()).hexdigest()

    @cached_property
    def _suffixes(self) -> dict[Geometry, str]:
        """The suffix of each of the layers' grids."""
        grids = list(dict.fromkeys(layer.grid for layer in self.layers))
        # A reader derives further swaths from the first, so that should be the unresampled one.
        grids.sort(key=_is_resampled_swath)
        return {grid: f"_{number}" if number else "" for number, grid in enumerate(grids)}

    def attrs(self) -> dict[str, Any]:
        """Return the attributes of the store's root. The provenance is under `tilestream`."""
        scene = self.scene
        attrs: dict[str, Any] = {"Conventions": "CF-1.11"}
        scene_attrs = {
            "id": scene.id,
            "sensor": scene.sensor,
            "datetime": scene.datetime,
            "overpass": scene.overpass,
        }
        attrs.update({key: value for key, value in scene_attrs.items() if value})
        attrs.update(scene.constants)
        if len(self._suffixes) == 1:
            attrs.update(geozarr_attributes(self.layers[0].grid, suffix=""))

        provenance = {
            "format": FORMAT,
            "kind": self.kind,
            "version": __version__,
            "fingerprint": self.fingerprint,
            "arrays": [array.name for array in self.arrays],
        }
        if scene.processing:
            provenance["processing"] = scene.processing
        attrs["tilestream"] = {**provenance, **self.origin, **self.findings}
        return attrs

    @cached_property
    def arrays(self) -> list[StoredArray]:
        """Every array of the store: each grid's coordinates, and then the layers."""
        arrays: list[StoredArray] = []
        for grid, suffix in self._suffixes.items():
            arrays.extend(coordinate_arrays(grid, suffix))
        for layer in self.layers:
            arrays.append(layer_array(layer, self._suffixes[layer.grid]))
        return arrays


def _is_resampled_swath(grid: Geometry) -> bool:
    """Return whether this is a swath with more or fewer pixels than it has latitudes."""
    return isinstance(grid, Swath) and grid.shape != grid.lat.shape


def layer_array(layer: Layer, suffix: str, steps: int | None = None) -> StoredArray:
    """Return the array that stores a layer, with its georeferencing.

    `suffix` is that of its grid. With `steps`, the array has a time axis of that length.
    """
    attrs = {**layer.attributes, **geozarr_attributes(layer.grid, suffix)}
    if isinstance(layer.grid, Swath):
        attrs["coordinates"] = f"lat{suffix} lon{suffix}"
    else:
        attrs["grid_mapping"] = f"spatial_ref{suffix}"
        attrs["coordinates"] = f"spatial_ref{suffix}"
        if layer.grid.crs:
            attrs["_CRS"] = {"wkt": layer.grid.crs}
    if layer.masks:
        attrs["_FillValue"] = layer.fill

    dims = (f"y{suffix}", f"x{suffix}")
    if steps is None:
        return StoredArray(layer.name, dims, attrs, layer=layer)
    return StoredArray(layer.name, ("time", *dims), attrs, layer=layer, steps=(steps,))


def geozarr_attributes(grid: Geometry, suffix: str) -> dict[str, Any]:
    """Return the GeoZarr attributes of a grid, whose names end in `suffix`. A swath has none."""
    if isinstance(grid, Swath):
        return {}
    conventions = [_PROJ_CONVENTION, _SPATIAL_CONVENTION] if grid.crs else [_SPATIAL_CONVENTION]
    attrs: dict[str, Any] = {
        "zarr_conventions": conventions,
        "spatial:dimensions": [f"y{suffix}", f"x{suffix}"],
        "spatial:transform": list(grid.transform),
        "spatial:shape": list(grid.shape),
    }
    if grid.crs:
        attrs["proj:wkt2"] = grid.crs
    return attrs


def coordinate_arrays(grid: Geometry, suffix: str) -> Iterator[StoredArray]:
    """Return the CF coordinate arrays of a grid or a swath, with names ending in `suffix`."""
    if isinstance(grid, Swath):
        return _swath_coordinates(grid, suffix)
    return _grid_coordinates(grid, suffix)


def _swath_coordinates(swath: Swath, suffix: str) -> Iterator[StoredArray]:
    """Yield the longitude and the latitude of every pixel."""
    dims = (f"y{suffix}", f"x{suffix}")
    longitudes, latitudes = swath.centres
    for name, standard_name, units, degrees in (
        ("lon", "longitude", "degrees_east", longitudes),
        ("lat", "latitude", "degrees_north", latitudes),
    ):
        attrs = {
            "standard_name": standard_name,
            "units": units,
            "swath_frame": list(swath.frame.transform),
        }
        yield StoredArray(name + suffix, dims, attrs, degrees)


def _grid_coordinates(grid: Grid, suffix: str) -> Iterator[StoredArray]:
    """Yield the grid mapping, and the y and x of the pixels' centres unless the grid is rotated."""
    a, b, c, d, e, f = grid.transform
    gdal_transform = (c, a, b, f, d, e)
    mapping: dict[str, Any] = {"GeoTransform": " ".join(map(repr, gdal_transform))}
    axis_attrs: dict[str, dict[str, Any]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if grid.crs:
        crs = parse_crs(grid.crs)
        with warnings.catch_warnings():  # crs_wkt keeps what CF's names cannot
            warnings.filterwarnings("ignore", ".* lost in conversion to CF")
            mapping.update(crs.to_cf())
        mapping["spatial_ref"] = grid.crs
        for attrs in crs.cs_to_cf():
            axis_attrs[attrs["axis"]] = attrs
    yield StoredArray(f"spatial_ref{suffix}", (), mapping, np.array(0, "i4"))

    if b == 0 and d == 0:
        height, width = grid.shape
        y = f + e * (np.arange(height) + 0.5)
        x = c + a * (np.arange(width) + 0.5)
        yield StoredArray(f"y{suffix}", (f"y{suffix}",), axis_attrs["Y"], y)
        yield StoredArray(f"x{suffix}", (f"x{suffix}",), axis_attrs["X"], x)


def _creation_options(array: StoredArray, zarr_format: int) -> dict[str, Any]:
    """Return the keyword arguments with which zarr-python creates an array."""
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
        if array.values.ndim == 2:
            options["chunks"] = tuple(min(CHUNK, side) for side in array.values.shape)
        else:
            options["chunks"] = array.chunks or array.values.shape
        options["config"] = {"write_empty_chunks": True}

    if zarr_format == 2:
        # Here readers mask by the fill value itself, so an array that must not be masked has none.
        # A mosaic's arrays keep theirs all the same, since they lack many chunks.
        unmasked_fill = options["fill_value"] if array.steps else None
        options["fill_value"] = attrs.pop("_FillValue", unmasked_fill)
        attrs["_ARRAY_DIMENSIONS"] = list(array.dims)
        options["compressors"] = COMPRESSOR
    else:
        options["dimension_names"] = array.dims
        if "_FillValue" in attrs and options["dtype"].kind == "f":  # xarray expects it in base64
            attrs["_FillValue"] = base64.b64encode(struct.pack("<d", attrs["_FillValue"])).decode()
        options["compressors"] = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
    return options


def skeleton(arrays: Sequence[StoredArray], zarr_format: Any) -> dict[str, Any]:
    """Create a store in memory, without the layers' chunks or the groups' attributes.

    The result has each file as a buffer of zarr-python's, by its key, for `documents` to complete.

    A mosaic has hundreds of arrays that differ only in their shapes and attributes. zarr-python
    takes 10 ms for each, so in v3 it makes only the first of a type, as a template for the others.
    """
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), zarr_format=zarr_format)
    templates: dict[object, dict[str, Any]] = {}
    for array in arrays:
        options = _creation_options(array, zarr_format)
        if not (array.layer and array.steps and zarr_format == 3):
            group.create_array(array.name, **options)
            continue

        key = f"{array.name}/zarr.json"
        type_and_fill = array.layer.dtype, str(array.layer.fill)  # as text, so that NaN equals NaN
        if type_and_fill not in templates:
            group.create_array(array.name, **options)
            templates[type_and_fill] = json.loads(files[key].to_bytes())
        metadata = templates[type_and_fill] | {
            "shape": options["shape"],
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": options["chunks"]}},
            "attributes": options["attributes"],
        }
        buffer_class = type(files["zarr.json"])
        files[key] = buffer_class.from_bytes(json.dumps(metadata).encode())
    return files


def documents(files: dict[str, Any], groups: Mapping[str, dict[str, Any]]) -> dict[str, bytes]:
    """Complete a `skeleton`, and return every file of the store but the layers' chunks, by key.

    `groups` has the attributes of each group by its path, which is empty for the root.
    """
    store = MemoryStore(files)
    root = zarr.open_group(store, mode="r+")
    for path, attrs in groups.items():
        group = root.require_group(path) if path else root
        group.attrs.put(attrs)
    if root.metadata.zarr_format == 2:
        zarr.consolidate_metadata(store)
    contents = {key: buffer.to_bytes() for key, buffer in files.items()}
    if "zarr.json" in contents:
        contents["zarr.json"] = _consolidated_root(contents)
    return contents


def _consolidated_root(files: Mapping[str, bytes]) -> bytes:
    """Return the root's `zarr.json` of a v3 store, with the metadata of every node within it.

    zarr-python would write the same, but with a warning that no thread can safely silence.
    """
    nodes = {}
    for key in sorted(files):
        if key.endswith("/zarr.json"):
            node = json.loads(files[key])
            if node["node_type"] == "group":  # its members are listed in the root, by their paths
                node["consolidated_metadata"] = _inline_metadata({})
            nodes[key.removesuffix("/zarr.json")] = node
    root = json.loads(files["zarr.json"])
    root["consolidated_metadata"] = _inline_metadata(nodes)
    return json.dumps(root).encode()


def _inline_metadata(nodes: Mapping[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": nodes}
