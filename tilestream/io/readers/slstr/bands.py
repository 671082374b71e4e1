"""Opens SLSTR Level-1b (SL_1_RBT) as a scene, and says what its bands mean.

A product of ATSR-2 or AATSR in the same format is handed on to `atsr`.
"""

import re
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

from tilestream.geometry import sun
from tilestream.io.formats.hdf.netcdf import NetCdf, parse_start_time
from tilestream.io.readers.bands.roles import open_bands
from tilestream.io.readers.slstr import atsr
from tilestream.io.readers.slstr.containers import Sen3Folder, SlstrContainer, SnapExport
from tilestream.io.readers.slstr.product import Sen3Product
from tilestream.io.storage.files import File, PathOrUrl
from tilestream.model.errors import InputError
from tilestream.model.scene import Scene
from tilestream.model.sensor import SensorBand

# Factors for the radiances of the nadir view, from product notice S3.PN-SLSTR-L1.08 as Satpy
# quotes it. From baseline 005, products have had them applied.
ADJUSTMENTS = {"S1": 0.97, "S2": 0.98, "S3": 0.98, "S5": 1.11}
FIRST_ADJUSTED_BASELINE = 5

# The end of a product's name gives its baseline: S3A_SL_1_RBT____..._O_NT_004.
_BASELINE = re.compile(r"S3\w_SL_1_RBT_\w+_[NS][RT]_(\d{3})")


def open_folder(
    path: PathOrUrl, stack: ExitStack, unpacked: dict[str, File] | None = None
) -> Scene:
    """Open a .SEN3 folder as a scene, which is readable until `stack` closes."""
    name = path.resolve().name if isinstance(path, Path) else path.name
    if re.match(r"S3\w_(?!SL_1_RBT)", name):
        product_type = name[4:12]
        raise InputError(f"{path} is {product_type}, not SLSTR Level-1b (SL_1_RBT)")
    folder = Sen3Folder(path, stack, unpacked)
    attributes = folder.file_of("latitude_in").attrs
    start = parse_start_time(attributes.get("start_time"), str(path))
    product_name = str(attributes.get("product_name", name))
    sensor = atsr.sensor_of([product_name, name], start, str(path))
    if sensor:
        return atsr.open_folder(atsr.AtsrFolder(path, stack, unpacked), sensor, product_name, start)
    return _scene(folder, product_name, start)


def is_export(netcdf: NetCdf) -> bool:
    """Return whether a netCDF file holds a band of SLSTR's nadir view."""
    return any(re.fullmatch(r"S\d_(BT_in|radiance_an)", name) for name in netcdf.names)


def open_export(netcdf: NetCdf) -> Scene:
    """Open a netCDF export from SNAP as a scene, whose id is the name of the file."""
    name = netcdf.file.path.stem
    if name in netcdf.names:
        raise InputError(f"{netcdf.file.label} is one band of a .SEN3 product; give its folder")
    start = parse_start_time(netcdf.attrs.get("start_date"), netcdf.file.label)
    product_type = str(netcdf.attrs.get("product_type", ""))
    sensor = atsr.sensor_of([product_type, name], start, netcdf.file.label)
    if sensor:
        return atsr.open_export(netcdf, sensor, start)
    return _scene(SnapExport(netcdf), name, start)


def _scene(container: SlstrContainer, name: str, start: datetime) -> Scene:
    """Give the variables of a product their roles. Those that an export lacks are left out."""
    product = Sen3Product(container, name.removesuffix(".SEN3"))
    baseline = _BASELINE.search(product.id)
    needs_adjusting = baseline is not None and int(baseline[1]) < FIRST_ADJUSTED_BASELINE

    def irradiance(band: SensorBand) -> float:
        """Return the day's sunlight. Dividing it by an adjustment multiplies the radiance."""
        assert band.irradiance and band.name
        adjustment = ADJUSTMENTS[band.name] if needs_adjusting else 1.0
        return band.irradiance / sun.distance(start.date()) ** 2 / adjustment

    bands, unusable = open_bands(product.openers("an", irradiance))

    warnings = []
    if baseline is None:
        warnings.append(
            f"the name {product.id} does not give the baseline, so radiances are not adjusted; "
            "before baseline 005 they are then 2-3 % high, and 10 % low in swir1. "
            "Keep the product's own name"
        )
    time = f"{start.isoformat()}Z"
    return Scene(product.id, "slstr", time, bands, unusable=unusable, warnings=tuple(warnings))
