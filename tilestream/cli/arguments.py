"""The commands' arguments. Nothing heavy is imported, so that --help is instant."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Iterable

from tilestream._version import __version__


def joined(arguments: Iterable[str]) -> list[str]:
    """Ties `-5,40` to the option before it, or argparse would take it for an option itself."""
    words: list[str] = []
    for word in arguments:
        if re.match(r"-[\d.]", word) and words and re.fullmatch(r"--[\w-]+", words[-1]):
            word = f"{words.pop()}={word}"
        words.append(word)
    return words


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip().lower(), value.strip()


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not numbers between commas") from None


def _pairs(command: ArgumentParser, flag: str, form: str, text: str) -> None:
    command.add_argument(flag, type=_pair, action="append", default=[], metavar=form, help=text)


def _scene(command: ArgumentParser, nargs: str | None = None) -> None:
    add = command.add_argument
    text = "Landsat folder, MTL file or tar; GeoTIFF; Zarr store; STAC item; or the URL of one"
    add("scene", nargs=nargs, metavar="SCENE", help=text)
    add("--sensor", metavar="NAME|FILE", help="the sensor, where the scene does not say")
    _pairs(command, "--band", "ROLE=WHAT", "a file, array name or band number for a role, or none")


def _output(command: ArgumentParser, form: str) -> None:
    add = command.add_argument
    add("-o", "--output", required=True, metavar=form)
    add("--overwrite", action="store_true", help="replace what tilestream wrote there")
    add("-q", "--quiet", action="store_true", help="show no progress or summary")
    if form.endswith(".zarr"):
        add("--zarr-format", type=int, choices=(2, 3), default=3, help="2 suits GDAL before 3.11")


def _plugins(command: ArgumentParser) -> None:
    text = "a folder of kernel plugins"
    command.add_argument("--plugins", action="append", default=[], metavar="DIR", help=text)


def _device(command: ArgumentParser) -> None:
    text = "gpu, cpu, or a number or name from `tilestream devices`; for several, 0,1 or all"
    command.add_argument("--device", help=text)


def _plan(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--recipe", default="lst", metavar="NAME|FILE", help="default: lst")
    add("--outputs", metavar="A,B", help="default: the recipe's")
    _pairs(command, "--set", "NAME=VALUE", "a number, a raster or a choice: water_vapour=2.0")
    _pairs(command, "--expr", "NAME=FORMULA", "a value to compute: 'vi=(nir - red)/(nir + red)'")
    add("--dtype", choices=("packed", "float32"), default="packed")
    _plugins(command)
    _engine(command)


def _engine(command: ArgumentParser) -> None:
    add = command.add_argument
    _device(command)
    add("--tile", type=int, metavar="N", help="the largest tile, in pixels a side")
    add("--memory", metavar="SIZE", help="the device memory to use, such as 256MiB")
    add("--transfer", choices=("auto", "copy", "shared"), default="auto")
    add("--threads", type=int, metavar="N", help="tiles under way at once")


def _stats(command: ArgumentParser) -> None:
    command.add_argument("--stats", metavar="FILE", help="write time, transfers and memory as JSON")
    command.add_argument("--trace", metavar="FILE", help="write a timeline in Chrome trace format")


def _mosaic(command: ArgumentParser) -> None:
    add = command.add_argument
    _scene(command, "*")
    _output(command, "OUT.zarr")
    add("--crs", help="such as EPSG:3035")
    add("--resolution", type=float, metavar="R", help="in the units of the CRS")
    add("--bounds", type=_numbers, metavar="W,S,E,N", help="in those too; default: the scenes'")
    add("--start", metavar="DATE", help="of the calendar; default: the earliest scene's period")
    add("--period", help="all (the default), day, month, year, or N days: 8d")
    text = "mean (the default), median, p90, min, max, range, std, latest, best, or a plugin's"
    add("--reduce", metavar="A,B", help=text)
    text = "nearest, bilinear, cubic or average; default: bilinear, or average of finer pixels"
    add("--resampling", help=text)
    text = "keep (the default) stores each scene's warp, so that the scenes may be deleted"
    add("--observations", choices=("keep", "drop"), help=text)
    text = "composite everything again, renewing what is out of date; allows other options"
    add("--rebuild", action="store_true", help=text)
    add("--remove", action="append", default=[], metavar="SCENE", help="by its id or its path")
    add("--skip-unreadable", action="store_true", help="go on without a new scene that is at fault")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, whose workers do the computing")
    _plan(command)
    _stats(command)
    command.set_defaults(
        recipe=None, dtype=None, zarr_format=None
    )  # the mosaic's own, if it exists


def _prune(command: ArgumentParser) -> None:
    add = command.add_argument
    add("mosaic", metavar="MOSAIC")
    add("--before", required=True, metavar="DATE", help="prune the periods that end before it")
    add("--force", action="store_true", help="even where the scene is gone or has changed")
    add("-q", "--quiet", action="store_true", help="show no summary")
    _plugins(command)


def _export(command: ArgumentParser) -> None:
    add = command.add_argument
    add("product", metavar="PRODUCT.zarr", help="or, with --rgb, a scene")
    _output(command, "OUT.tif|OUT.png|FOLDER")
    add("--variable", metavar="NAME", help="default: lst, or else the first")
    add("--period", metavar="DATE", help="of a mosaic, such as 2018-04")
    add("--limits", type=_numbers, metavar="LOW,HIGH", help="ends of the colour bar or the stretch")
    add("--colormap", metavar="NAME", help="a Matplotlib colormap")
    add("--rgb", metavar="A,B,C", help="the variables for red, green and blue")
    add("--stretch", type=float, metavar="P", help="per cent cut from each tail; default: 2")
    text = "write a folder of GeoTIFFs, masks, a picture and ISO 19115 metadata"
    add("--delivery", action="store_true", help=text)


def _zones(command: ArgumentParser) -> None:
    add = command.add_argument
    add("product", metavar="PRODUCT", help="a product, a mosaic or a GeoTIFF")
    add("--zones", required=True, metavar="FILE", help="a raster of ids, or GeoJSON")
    _output(command, "TABLE.csv")
    add("--field", metavar="NAME", help="the property of GeoJSON that names a zone")
    add("--names", metavar="FILE.csv", help="the zones' names, by id")
    add("--variables", metavar="A,B", help="default: all values and classes")
    add("--period", metavar="DATE", help="of a mosaic: a year, month or day; default: all")
    add("--classes", metavar="BREAKS|codes", help="give shares between breaks, or of each code")
    add("--paint", metavar="OUT.zarr", help="also write the zones with their means and shares")
    add("--stats", metavar="FILE", help="write time, transfers and memory as JSON")
    _engine(command)


def _agreement(command: ArgumentParser) -> None:
    add = command.add_argument
    add("map", metavar="MAP", help="a raster of classes")
    add("reference", metavar="REFERENCE", help="another, on any grid")
    add("--ignore", type=_numbers, default=(), metavar="A,B", help="classes to leave out")
    add("--json", action="store_true")
    _engine(command)


def _bench(command: ArgumentParser) -> None:
    add, instead = command.add_argument, command.add_mutually_exclusive_group().add_argument
    add("names", nargs="*", metavar="NAME", help="of kernels or recipes; default: all")
    add("--json", metavar="FILE", help="write the results")
    add("--chart", metavar="FILE.png", help="draw them")
    instead("--compare", nargs="+", metavar="FILE", help="show earlier results side by side")
    add("--tolerance", type=float, default=0.2, help="the loss of speed that is a regression")
    instead("--tune", action="store_true", help="find and keep each device's best settings")
    add("-q", "--quiet", action="store_true", help="show no progress")
    _pairs(command, "--set", "NAME=VALUE", "a parameter that a plugin needs")
    _plugins(command)
    _device(command)


def _client(command: ArgumentParser) -> None:
    text = "default: $TILESTREAM_SERVER, or http://127.0.0.1:8750"
    command.add_argument("--server", metavar="URL", help=text)
    command.add_argument("--pipeline", metavar="NAME")
    command.add_argument("--json", action="store_true")


def parser() -> ArgumentParser:
    root = ArgumentParser(
        "tilestream",
        description="Satellite scenes to vegetation, emissivity and surface temperature.",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"tilestream {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    demo = command("demo", "run the pipeline on a simulated scene, and draw the result")
    demo.add_argument("-o", "--output", default="tilestream-demo", metavar="DIR")
    text = "run a daemon instead, and feed it scenes until Ctrl-C"
    demo.add_argument("--serve", action="store_true", help=text)
    demo.add_argument("--listen", default="127.0.0.1:8750", metavar="HOST:PORT", help="for --serve")
    _device(demo)

    run = command("run", "turn a scene into a product")
    _scene(run)
    _output(run, "OUT.zarr")
    _plan(run)
    _stats(run)

    _mosaic(command("mosaic", "composite scenes on one grid, or add them to a mosaic"))
    _prune(command("prune", "remove a mosaic's stored observations of old periods"))

    _zones(command("zones", "tabulate a product or a mosaic by zone"))
    _agreement(command("agreement", "compare two maps of classes: confusion matrix and kappa"))

    serve = command("serve", "run the daemon, which keeps mosaics current as scenes arrive")
    serve.add_argument("config", metavar="CONFIG.toml")

    submit = command("submit", "give scenes to a running daemon")
    submit.add_argument("scene", nargs="+", metavar="SCENE")
    submit.add_argument("--wait", action="store_true", help="until they are done or have failed")
    _client(submit)

    jobs = command("jobs", "list a running daemon's jobs, or cancel or retry some")
    jobs.add_argument("--state", choices=("queued", "running", "done", "failed", "cancelled"))
    jobs.add_argument("--limit", type=int, default=50, metavar="N", help="default: the newest 50")
    for action in ("--cancel", "--retry"):
        jobs.add_argument(action, type=int, nargs="+", action="extend", default=[], metavar="ID")
    _client(jobs)

    ingest = command("ingest", "copy a scene into a Zarr scene store")
    _scene(ingest)
    _output(ingest, "SCENE.zarr")

    plan = command("plan", "show the stages, transfers and memory of a run")
    _scene(plan)
    _plan(plan)
    plan.add_argument("--source", action="store_true", help="print the OpenCL program instead")

    info = command("info", "describe a scene or a product")
    _scene(info)
    info.add_argument("--json", action="store_true")

    _export(command("export", "write a GeoTIFF, a PNG map, a colour composite or a delivery"))

    kernels = command("kernels", "list the kernels, or describe or check some")
    kernels.add_argument("names", nargs="*", metavar="NAME")
    kernels.add_argument("--check", action="store_true", help="no-data, tiles, reference, speed")
    kernels.add_argument("--tolerance", type=float, default=1e-5, help="against the reference")
    _pairs(kernels, "--set", "NAME=VALUE", "a parameter for the check")
    _plugins(kernels)
    _device(kernels)

    _bench(command("bench", "check and time every kernel and recipe, on every device"))

    recipes = command("recipes", "list the built-in recipes, or print one to copy and edit")
    recipes.add_argument("name", nargs="?", metavar="NAME")

    command("devices", "list the OpenCL devices, the preferred one first")
    return root
