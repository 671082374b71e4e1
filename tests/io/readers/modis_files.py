"""Simulated daily MOD09GA and MOD09GQ files, with the layers and attributes of NASA's."""

from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
from pyhdf.SD import SD, SDC

TILE_SIDE = 1111950.5197665  # m
BANDS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")
GRASS = dict(zip(BANDS, (0.05, 0.35, 0.03, 0.07, 0.32, 0.2, 0.1), strict=True))
CLEAR_LAND = 0b001 << 3
_TYPES = {"i1": "INT8", "u1": "UINT8", "i2": "INT16", "u2": "UINT16", "u4": "UINT32"}


def daily(
    folder,
    tile="h17v04",
    day="2020-06-01",
    size=8,
    *,
    reflectance=None,
    state=CLEAR_LAND,
    qc_250m=1 << 12,
    qc_500m=1 << 30,
    corner=(0, 0),
    platform="MOD",
    collection="061",
    produced=None,
    nrt=False,
    scale_factor=10000.0,
    archive=False,
    only=None,
):
    """Writes a day's files, and returns their paths: GA and GQ, or `only` that one.

    They cover `size` pixels of 1 km a side, from the row and column `corner` of the tile; with
    `size=1200`, all of it. `reflectance` maps roles to numbers or square arrays, with NaN for fill.
    Any array may be at 1 km, 500 m or 250 m: reflectance is repeated or averaged to fit each
    file, and words are repeated. `produced` is YYYYDDDHHMMSS. With `archive`, the files go to
    `folder`/PRODUCT.COLLECTION/YYYY.MM.DD.
    """
    day = date.fromisoformat(str(day))
    produced = produced or f"{day + timedelta(2):%Y%j}031500"
    given = GRASS | (reflectance or {})

    def layer(values, ratio, dtype, fill, limits, units, scale=None):
        about = {"units": units, "valid_range": limits, "_FillValue": fill}
        about |= {"scale_factor": scale} if scale else {}
        values = _fitted(values, size * ratio)
        return np.where(np.isnan(values), fill, np.rint(values)).astype(dtype), about

    def bands(count, ratio):
        packing = "i2", -28672, [-100, 16000], "reflectance", scale_factor
        return {
            f"sur_refl_b0{number}_1": layer(np.multiply(given[role], 1e4), ratio, *packing)
            for number, role in enumerate(BANDS[:count], 1)
        }

    def observations(ratio):
        return layer(1, ratio, "i1", -1, [0, 127], "none")

    def angle(degrees, least):
        return layer(100 * degrees, 1, "i2", -32767, [least, 18000], "degree", 0.01)

    def grids(kind):
        if kind == "GQ":
            qc = layer(qc_250m, 4, "u2", 2995, [0, 4096], "bit field")
            fine = {"num_observations": observations(4), **bands(2, 4), "QC_250m_1": qc}
            return {"MODIS_Grid_2D": fine}
        return {
            "MODIS_Grid_1km_2D": {
                "num_observations_1km": observations(1),
                "state_1km_1": layer(state, 1, "u2", 65535, [0, 57335], "bit field"),
                "SensorZenith_1": angle(12.5, 0),
                "SensorAzimuth_1": angle(-80, -18000),
                "SolarZenith_1": angle(30, 0),
                "SolarAzimuth_1": angle(140, -18000),
            },
            "MODIS_Grid_500m_2D": {
                "num_observations_500m": observations(2),
                **bands(7, 2),
                "QC_500m_1": layer(qc_500m, 2, "u4", 787410671, [0, 4294966019], "bit field"),
            },
        }

    west = (int(tile[1:3]) - 18 + corner[1] / 1200) * TILE_SIDE
    north = (9 - int(tile[4:]) - corner[0] / 1200) * TILE_SIDE
    paths = []
    for kind in [only] if only else ["GA", "GQ"]:
        product = f"{platform}09{kind}"
        name = f"{product}.A{day:%Y%j}.{tile}.{collection}.{'NRT' if nrt else produced}.hdf"
        path = Path(folder, f"{product}.{collection}/{day:%Y.%m.%d}" if archive else "", name)
        core = {
            "LOCALGRANULEID": f'"{name}"',
            "PRODUCTIONDATETIME": f'"{datetime.strptime(produced, "%Y%j%H%M%S"):%FT%T}.000Z"',
            "SHORTNAME": f'"{product}"',
            "VERSIONID": int(collection),
            "RANGEBEGINNINGDATE": f'"{day}"',
            "RANGEBEGINNINGTIME": '"00:00:00.000000"',
            "RANGEENDINGDATE": f'"{day}"',
            "RANGEENDINGTIME": '"23:59:59.000000"',
            "ASSOCIATEDPLATFORMSHORTNAME": '"Terra"' if platform == "MOD" else '"Aqua"',
        }
        layers = grids(kind)
        _write(path, core, _structure(layers, west, north, size * TILE_SIDE / 1200), layers)
        paths.append(path)
    return paths[0] if only else tuple(paths)


def _fitted(values, side):
    values = np.atleast_2d(np.asarray(values, "f8"))
    if len(values) > side:
        return values.reshape(side, len(values) // side, side, -1).mean(axis=(1, 3))
    return values.repeat(side // len(values), 0).repeat(side // len(values), 1)


def _structure(grids, west, north, extent):
    lines = ["GROUP=SwathStructure", "END_GROUP=SwathStructure", "GROUP=GridStructure"]
    for number, (grid, layers) in enumerate(grids.items(), 1):
        side = len(next(iter(layers.values()))[0])
        lines += [f"\tGROUP=GRID_{number}", f'\t\tGridName="{grid}"']
        lines += [f"\t\tXDim={side}", f"\t\tYDim={side}"]
        lines += [f"\t\tUpperLeftPointMtrs=({west:f},{north:f})"]
        lines += [f"\t\tLowerRightMtrs=({west + extent:f},{north - extent:f})"]
        lines += ["\t\tProjection=GCTP_SNSOID", f"\t\tProjParams=(6371007.181000{',0' * 12})"]
        lines += ["\t\tSphereCode=-1", "\t\tGridOrigin=HDFE_GD_UL", "\t\tGROUP=DataField"]
        for n, (name, (values, _)) in enumerate(layers.items(), 1):
            lines += [f"\t\t\tOBJECT=DataField_{n}", f'\t\t\t\tDataFieldName="{name}"']
            lines += [f"\t\t\t\tDataType=DFNT_{_TYPES[values.dtype.str[1:]]}"]
            lines += ['\t\t\t\tDimList=("YDim","XDim")', f"\t\t\tEND_OBJECT=DataField_{n}"]
        lines += ["\t\tEND_GROUP=DataField", f"\tEND_GROUP=GRID_{number}"]
    return "\n".join([*lines, "END_GROUP=GridStructure", "END", ""])


def _write(path, core, structure, grids):
    """Under a hidden name first, so that a watch never sees half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{path.name}")
    file = SD(str(hidden), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
    objects = "".join(
        f"  OBJECT = {key}\n    NUM_VAL = 1\n    VALUE = {value}\n  END_OBJECT = {key}\n\n"
        for key, value in core.items()
    )
    inventory = f"GROUP = INVENTORYMETADATA\n{objects}END_GROUP = INVENTORYMETADATA\nEND\n"
    file.attr("HDFEOSVersion").set(SDC.CHAR8, "HDFEOS_V2.19")
    file.attr("StructMetadata.0").set(SDC.CHAR8, structure)
    file.attr("CoreMetadata.0").set(SDC.CHAR8, inventory)
    for grid, layers in grids.items():
        for name, (values, about) in layers.items():
            kind = getattr(SDC, _TYPES[values.dtype.str[1:]])
            dataset = file.create(name, kind, values.shape)
            for axis, dimension in enumerate(("YDim", "XDim")):
                dataset.dim(axis).setname(f"{dimension}:{grid}")
            for key, value in about.items():
                types = {"units": SDC.CHAR8, "scale_factor": SDC.FLOAT64}
                dataset.attr(key).set(types.get(key, kind), value)
            dataset.setcompress(SDC.COMP_DEFLATE, 1)
            dataset[:] = values
            dataset.endaccess()
    file.end()
    hidden.rename(path)
