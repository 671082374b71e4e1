"""Native AATSR, SLSTR and ASTER products, built from their published layouts."""

from contextlib import ExitStack

import netCDF4
import numpy as np
import pytest
from pyhdf.SD import SD, SDC

import tilestream
from tilestream.io.readers.open_scene import open_scene

SEN3 = (
    "S3A_SL_1_RBT____20200404T100000_20200404T100300_20200405T120000_0179_056_350_2340_LN2_O_NT_{}"
    ".SEN3"
)


def values(source):
    """Every band of a scene in physical units, and the scene."""
    with ExitStack() as stack:
        scene = open_scene(source, stack)
        return {role: band.values(band.grid.window) for role, band in scene.bands.items()}, scene


def emissivity(source, landcover=10):
    settings = {"landcover": landcover, "legend": "igbp"}
    return tilestream.compute(source, recipe="emissivity", settings=settings)


def assert_ingest_changes_nothing(source, folder, run=emissivity, **options):
    tilestream.ingest(source, folder / "scene.zarr")
    (direct, _), (stored, scene) = values(source), values(folder / "scene.zarr")
    assert {*direct} == {*stored} and not any("oblique" in role for role in scene.wavelengths)
    for role in direct:
        np.testing.assert_array_equal(stored[role], direct[role], err_msg=role)
    direct, stored = run(source, **options), run(folder / "scene.zarr", **options)
    assert np.isfinite(direct.ndvi).any()
    for name in {*direct.variables} - {"spatial_ref"}:
        assert stored[name].values == pytest.approx(direct[name].values, abs=1e-6, nan_ok=True)


def n1(path, datasets, product="ATS_TOA_1PNPDK20030504_111259_000000572016_00080_06146_0157.N1"):
    """`datasets` has each one's records, without the 20 bytes that begin them, and attach flags."""
    specific = 'SPH_DESCRIPTOR="GBTR                        "\nNUM_SLICES=+001\n'
    size = len(specific) + 280 * len(datasets)
    body = b""
    for name, (records, flags) in datasets.items():
        rows = [
            bytes(12) + bytes([flag]) + bytes(7) + record.tobytes()
            for record, flag in zip(records, flags, strict=False)
        ]
        specific += (
            f'DS_NAME="{name:28}"\nDS_TYPE={"M" if name.endswith("MDS") else "A"}\n'
            f'FILENAME="{"":62}"\nDS_OFFSET={1247 + size + len(body):+021}<bytes>\n'
            f"DS_SIZE={len(rows) * len(rows[0]):+021}<bytes>\nNUM_DSR={len(rows):+011}\n"
            f"DSR_SIZE={len(rows[0]):+011}<bytes>\n{'':32}\n"
        )
        body += b"".join(rows)
    main = (
        f'PRODUCT="{product:62}"\nSENSING_START="04-MAY-2003 11:12:59.379659"\n'
        f"TOT_SIZE={1247 + size + len(body):+021}<bytes>\nSPH_SIZE={size:+011}<bytes>\n"
        f"NUM_DSD={len(datasets):+011}\nDSD_SIZE=+0000000280<bytes>\n"
    )
    path.write_bytes(f"{main:1246}\n{specific}".encode() + body)
    return path


def netcdf(path, variables, kind="NETCDF4", **attrs):
    """`variables` has each one's stored values and attributes."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts(attrs)
        for name, (stored, about) in variables.items():
            about = dict(about)
            dims = [f"n{size}" for size in stored.shape]
            for dim, size in zip(dims, stored.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            fill = about.pop("_FillValue", None)
            variable = file.createVariable(name, stored.dtype, dims, fill_value=fill)
            variable.setncatts(about)
            variable.set_auto_maskandscale(False)
            variable[...] = stored
    return path


def sen3(folder, baseline="004", zenith=60.0):
    """20 x 40 km of land. The oblique view starts 12 columns in, and is 2 K colder.

    The sun's zenith angle grows by 0.1 degrees, and water vapour by 0.25 kg/m2, each column.
    """
    path = folder / SEN3.format(baseline)
    path.mkdir()
    rows, cols = np.mgrid[:20, :40]
    tie_rows, tie_cols = np.mgrid[:20, -16:49:16]
    jitter = np.random.default_rng(0).integers(-450, 450, (2, 20, 40))

    def write(name, **variables):
        about = {"start_time": "2020-04-04T10:00:00.123456Z", "product_name": path.name}
        netcdf(path / f"{name}.nc", variables, **about)

    def packed(stored, **about):
        return stored.astype("i2"), {"_FillValue": -32768, **about}

    micro = {"scale_factor": 1e-6, "_FillValue": -(2**31)}
    # Gaps between scans are filled with a neighbour, and take its place too.
    repeated = rows - (rows % 5 == 2), cols - (cols % 7 == 3)
    write(
        "geodetic_in",
        latitude_in=((40_000_000 - 9000 * repeated[0]).astype("i4"), micro),
        longitude_in=((-4_000_000 + 11700 * repeated[1]).astype("i4"), micro),
    )
    x, y = 20000 - 1000 * cols + jitter[0], 5_000_000 + 1000 * rows + jitter[1]
    for end, part, colder in (("in", np.s_[:, :], 0), ("io", np.s_[:, 12:36], 200)):
        place = {f"x_{end}": x, f"y_{end}": y}
        write(f"cartesian_{end}", **{k: (v[part].astype("i4"), {}) for k, v in place.items()})
        words = np.full((20, 40), 1032, "u2")
        words[(3, 20) if end == "in" else (5, 20)] |= 1 << 14
        write(f"flags_{end}", **{f"confidence_{end}": (words[part], {})})
        for channel, base in (("S8", 1627), ("S9", 1527)):
            stored, faults = (base + 10 * cols - colder)[part], np.zeros((20, 40), "u1")
            faults[10, 30] = 16
            variables = {
                f"{channel}_BT_{end}": packed(
                    stored, scale_factor=0.01, add_offset=283.73, units="K"
                ),
                f"{channel}_exception_{end}": (faults[part], {}),
            }
            write(f"{channel}_BT_{end}", **variables)
    for channel, radiance in (("S1", 3000), ("S2", 2000), ("S3", 4000), ("S5", 800)):
        stored = np.full((40, 80), radiance)
        band = packed(stored, scale_factor=0.01, units="mW.m-2.sr-1.nm-1")
        write(f"{channel}_radiance_an", **{f"{channel}_radiance_an": band})
    write("cartesian_tx", x_tx=(2e4 - 1e3 * tie_cols, {}), y_tx=(5e6 + 1e3 * tie_rows, {}))
    write("geometry_tn", solar_zenith_tn=(zenith + 0.1 * tie_cols, {}))
    vapour = (15 + 0.25 * tie_cols[None]).astype("f4")
    write("met_tx", total_column_water_vapour_tx=(vapour, {"units": "kg m-2"}))
    return path


def aster(path, level="AST_L1T", **changes):
    """10 x 20 thermal pixels. A change to None leaves that metadata out."""
    metadata = {
        "SHORTNAME": f'"{level}"',
        "CALENDARDATE": '"20030404"',
        "TIMEOFDAY": '"105512345000Z"',
        "SOLARDIRECTION": "(150.0, 30.0)",
        "UPPERLEFTM": "(4400010.0, 500040.0)",
        "LOWERRIGHTM": "(4399200.0, 501750.0)",
        "UTMZONENUMBER": 30,
        **{"INCL1": 0.676, "INCL2": 0.708, "INCL3N": 0.862, "INCL4": 0.2174, "INCL10": 0.006822},
        **changes,
    }
    text = "".join(
        f"  OBJECT = {key}\n    NUM_VAL = 1\n    VALUE = {value}\n  END_OBJECT = {key}\n\n"
        for key, value in metadata.items()
        if value is not None
    )
    images = {}
    for bands, ratio, dtype in (
        ({"1": 61, "2": 41, "3N": 101}, 6, "u1"),
        ({"4": 51}, 3, "u1"),
        (dict.fromkeys(("10", "11", "12", "13", "14"), 1701), 1, "u2"),
    ):
        shape = (9 * ratio + 1, 19 * ratio + 1) if level == "AST_L1T" else (10 * ratio, 20 * ratio)
        for name, count in bands.items():
            images[f"ImageData{name}"] = np.full(shape, count, dtype)
    images["ImageData10"][0, :2] = 0, 4095
    rows, cols = np.mgrid[:11, :11]
    images |= {"Latitude": 45 - 0.0008 * rows, "Longitude": 10 + 0.0023 * cols}
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    file.attr("productmetadata.0").set(SDC.CHAR8, f"GROUP = ALL\n{text}END_GROUP = ALL\nEND\n")
    for name, image in images.items():
        kind = {1: SDC.UINT8, 2: SDC.UINT16, 8: SDC.FLOAT64}[image.itemsize]
        dataset = file.create(name, kind, image.shape)
        dataset[:] = image
        dataset.endaccess()
    file.end()
    return path
