"""The file that `bench --json` writes."""

import json
from pathlib import Path
from typing import Literal

from pydantic import Field

from tilestream.model.errors import InputError
from tilestream.model.text import Strict, read_text, validate

# A key near the start of every such file, by which an earlier one is known and may be replaced.
FILE_MARKER = b'"bandwidth_gb_per_s"'


class Measurement(Strict):
    """The check and the speed of one kernel or recipe.

    The figures are absent unless the check has passed.
    """

    name: str
    kind: str = Field(description="A kind of kernel, or recipe")
    version: int
    check: Literal["passed", "failed", "skipped"]
    detail: str = Field(description="What it was checked against, or what went wrong")
    compile_seconds: float | None = Field(None, description="Absent if it came from the cache")
    mpx_per_s: float | None = Field(None, gt=0, description="The median, by the device's clock")
    spread: float | None = Field(None, ge=0, description="The interquartile range over the median")
    bytes_per_pixel: float | None = Field(None, description="To and from the device")
    gb_per_s: float | None = None
    bandwidth_share: float | None = None


class Size(Strict):
    """The `lst` recipe on a scene in memory."""

    pixels: int = Field(gt=0)
    device_mpx_per_s: float
    whole_mpx_per_s: float = Field(description="With planning and transfers")


class DeviceResults(Strict):
    """The benchmarks of one device, with its description and its transfer rates."""

    name: str
    kind: str
    driver: str
    compute_units: int
    memory: int
    tuning: dict[str, int | None]
    bandwidth_gb_per_s: float = Field(description="Read and written by a kernel that only copies")
    upload_gb_per_s: float
    download_gb_per_s: float
    measurements: list[Measurement]
    sweep: list[Size]


class Results(Strict):
    """Benchmarks of one machine."""

    format: Literal[1]
    tilestream: str = Field(description="The release")
    created: str
    system: str
    devices: list[DeviceResults] = Field(min_length=1)


def read_results(path: Path) -> Results:
    """Read a file of `bench --json`, or raise an InputError that says why it is not one."""
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict) or "tilestream" not in content:
        raise InputError(f"{path} is not a file of `tilestream bench --json`")
    if isinstance(content.get("format"), int) and content["format"] > 1:
        raise InputError(f"{path} is in format {content['format']}; upgrade tilestream")
    return validate(Results, content, path)
