"""The agreement of two maps of classes: their confusion matrix, its accuracies and kappa."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Unpack

import numpy as np

from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.model.errors import InputError
from tilestream.model.scene import Array, Band
from tilestream.products.options import EngineKeywords
from tilestream.zonal.codes import declared_codes, find_codes, renumber
from tilestream.zonal.statistics import ZonalStatistics
from tilestream.zonal.variable import MAX_CLASSES, ZonalVariable


def agreement(
    classified: Any,
    reference: Any,
    *,
    ignore: Sequence[int] = (),
    **options: Unpack[EngineKeywords],
) -> dict[str, Any]:
    """Compare a map of classes with a reference, and return their confusion matrix and accuracies.

    Pixels that either map lacks are left out. The accuracies and kappa are those of Palomo Arroyo
    (2012), equations 1.45-1.47.

    Parameters
    ----------
    classified : path, URL or xarray.DataArray
        The map to assess: a raster whose whole values are the codes of classes.
    reference : path, URL or xarray.DataArray
        A raster with the same codes, on any grid. It is read at the centres of the map's pixels.
    ignore : sequence of int, optional
        The codes to leave out, such as that of unclassified pixels.
    **options
        `device`, `tile`, `memory`, `transfer` and `threads`, as for `run`.

    Returns
    -------
    dict
        It has these keys. A ratio that has no pixels to rest on is None.

        - ``classes``: the codes, in the order of the matrix and of the lists below;
        - ``matrix``: numbers of pixels, with a row for each class of the map and a column for each
          of the reference;
        - ``pixels``: the sum of the matrix;
        - ``overall``: the share of the pixels on which the two agree, from 0 to 1;
        - ``kappa``: Cohen's kappa, which allows for agreement by chance;
        - ``user``: for each class, the share of its pixels in the map that the reference confirms;
        - ``producer``: for each, the share of its pixels in the reference that the map has too;
        - ``class_kappa``: for each, the kappa of its pixels in the map.

    Raises
    ------
    InputError
        If a raster does not hold codes, the two declare different classes, there are over 256
        classes, or no pixel has a class in both.

    Examples
    --------
    >>> import tilestream
    >>> import xarray as xr
    >>> classified = xr.DataArray([[1, 1, 2, 2]], dims=("y", "x"))
    >>> reference = xr.DataArray([[1, 2, 2, 2]], dims=("y", "x"))
    >>> result = tilestream.agreement(classified, reference)
    >>> result["matrix"], result["overall"], result["kappa"]
    ([[1, 1], [0, 2]], 0.75, 0.5)
    """
    with ExitStack() as stack:
        map_band = open_raster("a map", classified, stack)
        reference_band = open_raster("a map", reference, stack)
        _check_same_legend(map_band, reference_band)
        codes = _codes_of_both(map_band, reference_band, ignore)

        # With the reference's classes as zones, the matrix is each zone's count of each class.
        variable = ZonalVariable("the map", map_band, classes=renumber(map_band, codes))
        results = ZonalStatistics(options).compute(variable, renumber(reference_band, codes))
    return {"classes": codes.tolist(), **_assess(results.class_counts.T)}


def _check_same_legend(map_band: Band, reference_band: Band) -> None:
    """Refuse two maps that both declare their classes, but not the same ones."""
    first = declared_codes(map_band)
    second = declared_codes(reference_band)
    if first and second and (first.labels != second.labels or first.names != second.names):
        raise InputError("the two maps declare different classes; recode one of them")


def _codes_of_both(map_band: Band, reference_band: Band, ignore: Sequence[int]) -> Array:
    """Return the sorted codes of the map and of the reference under it, but for ignored ones."""
    map_codes = find_codes(map_band, map_band.grid)
    reference_codes = find_codes(reference_band, map_band.grid)
    codes = np.setdiff1d(np.concatenate([map_codes, reference_codes]), ignore)
    if not 0 < len(codes) <= MAX_CLASSES:
        raise InputError(f"the maps have {len(codes)} classes; the limit is 1 to {MAX_CLASSES}")
    return codes


def _assess(matrix: Array) -> dict[str, Any]:
    """Return a confusion matrix with its accuracies. Its rows are the classes of the map."""
    pixels = int(matrix.sum())
    if not pixels:
        raise InputError("no pixel has a class in both maps")

    # Each of these is, for every class, a share of all the pixels.
    in_both = matrix.diagonal() / pixels
    in_map = matrix.sum(axis=1) / pixels
    in_reference = matrix.sum(axis=0) / pixels
    by_chance = in_map * in_reference  # what `in_both` would be if the maps were independent

    return {
        "matrix": matrix.tolist(),
        "pixels": pixels,
        "overall": float(in_both.sum()),
        "kappa": _ratio(in_both.sum() - by_chance.sum(), 1 - by_chance.sum()),
        "user": list(map(_ratio, in_both, in_map)),
        "producer": list(map(_ratio, in_both, in_reference)),
        "class_kappa": list(map(_ratio, in_both - by_chance, in_map - by_chance)),
    }


def _ratio(numerator: float, denominator: float) -> float | None:
    return float(numerator / denominator) if denominator > 0 else None
