"""The commands and their arguments. Nothing heavy is imported, so that --help is instant."""

import re
from argparse import ArgumentParser
from collections.abc import Iterable

from tilestream._version import __version__
from tilestream.cli import flags
from tilestream.cli.flags import parse_numbers


def join_negative_values(arguments: Iterable[str]) -> list[str]:
    """Join each negative value to its flag, so that `--limits -5,40` becomes `--limits=-5,40`.

    Otherwise argparse would take the value for a flag itself.
    """
    words: list[str] = []
    for word in arguments:
        is_negative = re.match(r"-[\d.]", word)
        if is_negative and words and re.fullmatch(r"--[\w-]+", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parser() -> ArgumentParser:
    """Return the parser of the whole command line. It puts the command's name in `command`."""
    root = ArgumentParser(
        "tilestream",
        description="Satellite scenes to vegetation, emissivity and surface temperature.",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"tilestream {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _declare_demo(command("demo", "run the pipeline on a simulated scene, and draw the result"))
    _declare_run(command("run", "turn a scene into a product"))
    _declare_mosaic(command("mosaic", "composite scenes on one grid, or add them to a mosaic"))
    _declare_prune(command("prune", "remove a mosaic's stored observations of old periods"))
    _declare_zones(command("zones", "tabulate a product or a mosaic by zone"))
    _declare_agreement(
        command("agreement", "compare two maps of classes: confusion matrix and kappa")
    )
    _declare_serve(command("serve", "run the daemon, which keeps mosaics current as scenes arrive"))
    _declare_submit(command("submit", "give scenes to a running daemon"))
    _declare_jobs(command("jobs", "list a running daemon's jobs, or cancel or retry some"))
    _declare_ingest(command("ingest", "copy a scene into a Zarr scene store"))
    _declare_plan(command("plan", "show the stages, transfers and memory of a run"))
    _declare_info(command("info", "describe a scene or a product"))
    _declare_export(
        command("export", "write a GeoTIFF, a PNG map, a colour composite or a delivery")
    )
    _declare_kernels(command("kernels", "list the kernels, or describe or check some"))
    _declare_bench(command("bench", "check and time every kernel and recipe, on every device"))
    _declare_recipes(command("recipes", "list the built-in recipes, or print one to copy and edit"))
    command("devices", "list the OpenCL devices, the preferred one first")
    return root


def _declare_demo(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream demo`."""
    add = command.add_argument
    add("-o", "--output", default="tilestream-demo", metavar="DIR")
    add(
        "--serve", action="store_true", help="run a daemon instead, and feed it scenes until Ctrl-C"
    )
    add("--listen", default="127.0.0.1:8750", metavar="HOST:PORT", help="for --serve")
    flags.add_device(command)


def _declare_run(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream run`."""
    flags.add_scene(command)
    flags.add_zarr_output(command, "OUT.zarr")
    flags.add_recipe(command)
    flags.add_engine(command)
    flags.add_stats(command)
    flags.add_trace(command)


def _declare_mosaic(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream mosaic`."""
    add = command.add_argument
    flags.add_scene(command, nargs="*")
    flags.add_zarr_output(command, "OUT.zarr")

    # The grid and the calendar
    add("--crs", help="such as EPSG:3035")
    add("--resolution", type=float, metavar="R", help="in the units of the CRS")
    add(
        "--bounds", type=parse_numbers, metavar="W,S,E,N", help="in those too; default: the scenes'"
    )
    add("--start", metavar="DATE", help="of the calendar; default: the earliest scene's period")
    add("--period", help="all (the default), day, month, year, or N days: 8d")

    # How scenes become composites
    add(
        "--reduce",
        metavar="A,B",
        help="mean (the default), median, p90, min, max, range, std, latest, best, or a plugin's",
    )
    add(
        "--resampling",
        help="nearest, bilinear, cubic or average; default: bilinear, or average of finer pixels",
    )
    add(
        "--observations",
        choices=("keep", "drop"),
        help="keep (the default) stores each scene's warp, so that the scenes may be deleted",
    )

    # What this call does
    add(
        "--rebuild",
        action="store_true",
        help="composite everything again, renewing what is out of date; allows other options",
    )
    add("--remove", action="append", default=[], metavar="SCENE", help="by its id or its path")
    add("--skip-unreadable", action="store_true", help="go on without a new scene that is at fault")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, whose workers do the computing")

    flags.add_recipe(command)
    flags.add_engine(command)
    flags.add_stats(command)
    flags.add_trace(command)
    # None stands for what the mosaic has, if it exists.
    command.set_defaults(recipe=None, dtype=None, zarr_format=None)


def _declare_prune(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream prune`."""
    add = command.add_argument
    add("mosaic", metavar="MOSAIC")
    add("--before", required=True, metavar="DATE", help="prune the periods that end before it")
    add("--force", action="store_true", help="even where the scene is gone or has changed")
    add("-q", "--quiet", action="store_true", help="show no summary")
    flags.add_plugins(command)


def _declare_zones(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream zones`."""
    add = command.add_argument
    add("product", metavar="PRODUCT", help="a product, a mosaic or a GeoTIFF")
    add("--zones", required=True, metavar="FILE", help="a raster of ids, or GeoJSON")
    flags.add_output(command, "TABLE.csv")
    add("--field", metavar="NAME", help="the property of GeoJSON that names a zone")
    add("--names", metavar="FILE.csv", help="the zones' names, by id")
    add("--variables", metavar="A,B", help="default: all values and classes")
    add("--period", metavar="DATE", help="of a mosaic: a year, month or day; default: all")
    add("--classes", metavar="BREAKS|codes", help="give shares between breaks, or of each code")
    add("--paint", metavar="OUT.zarr", help="also write the zones with their means and shares")
    flags.add_stats(command)
    flags.add_engine(command)


def _declare_agreement(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream agreement`."""
    add = command.add_argument
    add("map", metavar="MAP", help="a raster of classes")
    add("reference", metavar="REFERENCE", help="another, on any grid")
    add("--ignore", type=parse_numbers, default=(), metavar="A,B", help="classes to leave out")
    add("--json", action="store_true")
    flags.add_engine(command)


def _declare_serve(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream serve`."""
    command.add_argument("config", metavar="CONFIG.toml")


def _declare_submit(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream submit`."""
    command.add_argument("scene", nargs="+", metavar="SCENE")
    command.add_argument("--wait", action="store_true", help="until they are done or have failed")
    flags.add_client(command)


def _declare_jobs(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream jobs`."""
    add = command.add_argument
    add("--state", choices=("queued", "running", "done", "failed", "cancelled"))
    add("--limit", type=int, default=50, metavar="N", help="default: the newest 50")
    add("--cancel", type=int, nargs="+", action="extend", default=[], metavar="ID")
    add("--retry", type=int, nargs="+", action="extend", default=[], metavar="ID")
    flags.add_client(command)


def _declare_ingest(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream ingest`."""
    flags.add_scene(command)
    flags.add_zarr_output(command, "SCENE.zarr")


def _declare_plan(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream plan`."""
    flags.add_scene(command)
    flags.add_recipe(command)
    flags.add_engine(command)
    command.add_argument("--source", action="store_true", help="print the OpenCL program instead")


def _declare_info(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream info`."""
    flags.add_scene(command)
    command.add_argument("--json", action="store_true")


def _declare_export(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream export`."""
    add = command.add_argument
    add("product", metavar="PRODUCT.zarr", help="or, with --rgb, a scene")
    flags.add_output(command, "OUT.tif|OUT.png|FOLDER")
    add("--variable", metavar="NAME", help="default: lst, or else the first")
    add("--period", metavar="DATE", help="of a mosaic, such as 2018-04")
    add(
        "--limits",
        type=parse_numbers,
        metavar="LOW,HIGH",
        help="ends of the colour bar or the stretch",
    )
    add("--colormap", metavar="NAME", help="a Matplotlib colormap")
    add("--rgb", metavar="A,B,C", help="the variables for red, green and blue")
    add("--stretch", type=float, metavar="P", help="per cent cut from each tail; default: 2")
    add(
        "--delivery",
        action="store_true",
        help="write a folder of GeoTIFFs, masks, a picture and ISO 19115 metadata",
    )


def _declare_kernels(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream kernels`."""
    add = command.add_argument
    add("names", nargs="*", metavar="NAME")
    add("--check", action="store_true", help="no-data, tiles, reference, speed")
    add("--tolerance", type=float, default=1e-5, help="against the reference")
    flags.add_pairs(command, "--set", "NAME=VALUE", "a parameter for the check")
    flags.add_plugins(command)
    flags.add_device(command)


def _declare_bench(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream bench`."""
    add = command.add_argument
    add_mode = command.add_mutually_exclusive_group().add_argument
    add("names", nargs="*", metavar="NAME", help="of kernels or recipes; default: all")
    add("--json", metavar="FILE", help="write the results")
    add("--chart", metavar="FILE.png", help="draw them")
    add_mode("--compare", nargs="+", metavar="FILE", help="show earlier results side by side")
    add("--tolerance", type=float, default=0.2, help="the loss of speed that is a regression")
    add_mode("--tune", action="store_true", help="find and keep each device's best settings")
    add("-q", "--quiet", action="store_true", help="show no progress")
    flags.add_pairs(command, "--set", "NAME=VALUE", "a parameter that a plugin needs")
    flags.add_plugins(command)
    flags.add_device(command)


def _declare_recipes(command: ArgumentParser) -> None:
    """Declare the arguments of `tilestream recipes`."""
    command.add_argument("name", nargs="?", metavar="NAME")
