"""The commands that describe a scene or a store, the devices, and the built-in recipes."""

import json
from argparse import Namespace
from typing import Any

import tilestream
from tilestream.cli.display import print_table
from tilestream.cli.options import scene_options
from tilestream.model.units import format_size

_BAND_HEADINGS = ("band", "type", "size", "pixel", "crs", "units", "scale", "offset", "no-data")

_Fact = tuple[str, Any]  # a label and its value, as a row of two columns


def info(args: Namespace) -> None:
    """Print the facts about a scene, a product or a mosaic, and a table of its bands."""
    description = tilestream.info(args.scene, **scene_options(args))
    if args.json:
        print(json.dumps(description, indent=2))
        return
    print_table(_facts(description))
    print()
    band_rows = [_band_row(role, band) for role, band in description["bands"].items()]
    print_table([_BAND_HEADINGS, *band_rows])


def _facts(description: dict[str, Any]) -> list[_Fact]:
    """Return what `tilestream.info` says of a scene or a store as a whole."""
    if description.get("periods"):  # only a mosaic has them
        facts = _mosaic_facts(description)
    else:
        facts = [(key, description[key] or "unknown") for key in ("id", "sensor", "datetime")]

    provenance = description["provenance"] or {}
    if provenance:
        facts += _provenance_facts(provenance)
    warnings = [*description["warnings"], *provenance.get("warnings", ())]
    facts += [("warning", text) for text in warnings]
    facts += [("unusable", why) for why in description["unusable"].values()]
    return facts


def _mosaic_facts(description: dict[str, Any]) -> list[_Fact]:
    """Return a mosaic's periods, its sizes and its scenes."""
    periods = description["periods"]
    period = description["provenance"]["period"]
    if period == "all" and description["span"]:
        first, last = (moment[: len("YYYY-MM-DD")] for moment in description["span"])
    else:
        first = periods[0]
        last = periods[-1]
    dates = f"{first} to {last}" if first else "undated"
    facts: list[_Fact] = [("periods", f"{len(periods)} by {period}, {dates}")]

    if description["composite_bytes"]:
        facts.append(("composites", format_size(description["composite_bytes"])))

    scenes = description["scenes"]
    observations = description["observations"]
    stored = f"{observations['stored']} of {len(scenes)} scenes"
    stored_size = format_size(observations["bytes"])
    policy = "kept" if observations["new"] == "keep" else "dropped"
    facts.append(("observations", f"{stored}, {stored_size}; new ones are {policy}"))

    for scene in scenes:
        observation_bytes = scene["observation_bytes"]
        size = format_size(observation_bytes) if observation_bytes else "not stored"
        facts.append(("scene", f"{scene['datetime'] or 'undated'}  {scene['id']}  {size}"))
    return facts


def _provenance_facts(provenance: dict[str, Any]) -> list[_Fact]:
    """Return how tilestream made a store: its format, its recipe, and any fit of control points."""
    made_by = f"format {provenance['format']}, by tilestream {provenance['version']}"
    facts: list[_Fact] = [(provenance["kind"], made_by)]
    if "recipe" in provenance:
        facts.append(("recipe", provenance["recipe"]["name"]))
        facts += provenance.get("choices", {}).items()
        facts += provenance.get("statistics", {}).items()

    fit = provenance.get("control_points")
    if fit:
        for residual in fit["residuals"]:
            distance = f"{residual['column']:+.2f} columns, {residual['row']:+.2f} rows"
            facts.append(("residual", f"{residual['point']}: {distance}"))
        facts.append(("residual", f"{fit['rms']:.2f} pixels RMS"))
    return facts


def _band_row(role: str, band: dict[str, Any]) -> tuple[Any, ...]:
    """Return a band's cells under `_BAND_HEADINGS`."""
    height, width = band["shape"]
    return (
        role,
        band["dtype"],
        f"{height} x {width}",
        f"{band['pixel_size']:.4g} m",
        _short_crs(band["crs"]) if band["transform"] else "swath",
        band["flag_scheme"] or band["units"],
        f"{band['scale']:g}",
        f"{band['offset']:g}",
        " ".join(map(str, band["nodata"])),
    )


def _short_crs(text: str | None) -> str:
    """Return a CRS's code, or else its name or its projection's: WKT does not fit a column."""
    if not text:
        return "none"
    is_wkt = "[" in text
    if not is_wkt:
        return text
    from pyproj import CRS

    crs = CRS(text)
    projection = crs.coordinate_operation
    if projection and crs.name in ("unknown", "unnamed"):
        return projection.method_name
    return crs.name


def devices(args: Namespace) -> None:
    """List the devices by their numbers, and then the CPU under its other drivers."""
    from tilestream.device.discovery import present

    numbered = tilestream.devices()
    unnumbered = [device for device in present() if device not in numbered]
    rows = [("", "kind", "name", "units", "memory", "driver")]
    rows += [_device_row(str(number), device) for number, device in enumerate(numbered)]
    rows += [_device_row("-", device) for device in unnumbered]
    print_table(rows)
    if unnumbered:
        print("- is the CPU under another driver; to use it, give --device that driver's name")


def _device_row(number: str, device: "tilestream.Device") -> tuple[Any, ...]:
    memory = format_size(device.memory)
    return number, device.kind, device.name, device.compute_units, memory, device.driver


def recipes(args: Namespace) -> None:
    """List the built-in recipes, or print the file of one."""
    from tilestream.model.recipe import RECIPE_FOLDER, load_recipe, recipe_path
    from tilestream.model.text import read_text

    if args.name:
        print(read_text(recipe_path(args.name)), end="")
        return
    paths = sorted(RECIPE_FOLDER.glob("*.toml"))
    print_table((path.stem, load_recipe(path).description) for path in paths)
