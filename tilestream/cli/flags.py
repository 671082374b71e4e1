"""The flags that several commands share, and the parsers of flags' values."""

from argparse import ArgumentParser, ArgumentTypeError


def parse_pair(text: str) -> tuple[str, str]:
    """Split NAME=VALUE, and put the name in lower case."""
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip().lower(), value.strip()


def parse_numbers(text: str) -> tuple[float, ...]:
    """Parse numbers between commas, such as 0.2,0.5."""
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not numbers between commas") from None


def add_pairs(command: ArgumentParser, flag: str, metavar: str, help: str) -> None:
    """Add a flag that takes NAME=VALUE, and may be repeated."""
    command.add_argument(
        flag, type=parse_pair, action="append", default=[], metavar=metavar, help=help
    )


def add_scene(command: ArgumentParser, nargs: str | None = None) -> None:
    """Add the scene, or with `nargs` several, and the flags that say how to read it."""
    command.add_argument(
        "scene",
        nargs=nargs,
        metavar="SCENE",
        help="Landsat folder, MTL file or tar; GeoTIFF; Zarr store; STAC item; or the URL of one",
    )
    command.add_argument(
        "--sensor", metavar="NAME|FILE", help="the sensor, where the scene does not say"
    )
    add_pairs(
        command, "--band", "ROLE=WHAT", "a file, array name or band number for a role, or none"
    )


def add_output(command: ArgumentParser, metavar: str) -> None:
    """Add the flags of a command that writes something."""
    command.add_argument("-o", "--output", required=True, metavar=metavar)
    command.add_argument(
        "--overwrite", action="store_true", help="replace what tilestream wrote there"
    )
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")


def add_zarr_output(command: ArgumentParser, metavar: str) -> None:
    """Add the flags of a command that writes a Zarr store."""
    add_output(command, metavar)
    command.add_argument(
        "--zarr-format", type=int, choices=(2, 3), default=3, help="2 suits GDAL before 3.11"
    )


def add_plugins(command: ArgumentParser) -> None:
    command.add_argument(
        "--plugins", action="append", default=[], metavar="DIR", help="a folder of kernel plugins"
    )


def add_device(command: ArgumentParser) -> None:
    """Add the flag that chooses one OpenCL device, or several."""
    command.add_argument(
        "--device",
        help="gpu, cpu, or a number or name from `tilestream devices`; for several, 0,1 or all",
    )


def add_recipe(command: ArgumentParser) -> None:
    """Add the flags that say what a run computes."""
    command.add_argument("--recipe", default="lst", metavar="NAME|FILE", help="default: lst")
    command.add_argument("--outputs", metavar="A,B", help="default: the recipe's")
    add_pairs(command, "--set", "NAME=VALUE", "a number, a raster or a choice: water_vapour=2.0")
    add_pairs(command, "--expr", "NAME=FORMULA", "a value to compute: 'vi=(nir - red)/(nir + red)'")
    command.add_argument("--dtype", choices=("packed", "float32"), default="packed")
    add_plugins(command)


def add_engine(command: ArgumentParser) -> None:
    """Add the flags that say how a run is carried out."""
    add_device(command)
    command.add_argument("--tile", type=int, metavar="N", help="the largest tile, in pixels a side")
    command.add_argument(
        "--memory", metavar="SIZE", help="the device memory to use, such as 256MiB"
    )
    command.add_argument("--transfer", choices=("auto", "copy", "shared"), default="auto")
    command.add_argument("--threads", type=int, metavar="N", help="tiles under way at once")


def add_stats(command: ArgumentParser) -> None:
    command.add_argument("--stats", metavar="FILE", help="write time, transfers and memory as JSON")


def add_trace(command: ArgumentParser) -> None:
    command.add_argument("--trace", metavar="FILE", help="write a timeline in Chrome trace format")


def add_client(command: ArgumentParser) -> None:
    """Add the flags of a command that talks to a daemon."""
    command.add_argument(
        "--server", metavar="URL", help="default: $TILESTREAM_SERVER, or http://127.0.0.1:8750"
    )
    command.add_argument("--pipeline", metavar="NAME")
    command.add_argument("--json", action="store_true")
