"""One function per command, each thin over the Python API."""

import json
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tilestream
from tilestream.cli.display import progress_bar, stats_file, table
from tilestream.model.errors import InputError, TilestreamWarning
from tilestream.model.units import format_size
from tilestream.products.options import ENGINE_OPTIONS

FAR_OUTWEIGHS = 4  # the size of observations over that of composites, from which it is remarked on


def _once(pairs: list[tuple[str, str]]) -> dict[str, str]:
    named = dict(pairs)
    for name, value in pairs:
        if named[name] != value:
            raise InputError(f"{name} is given twice, as {value} and {named[name]}")
    return named


def _scene(given: Namespace) -> dict[str, Any]:
    return {"sensor": given.sensor, "bands": _once(given.band)}


def _plan(given: Namespace) -> dict[str, Any]:
    names = ["recipe", "outputs", "dtype", "plugins", *ENGINE_OPTIONS]
    values = {"settings": _once(given.set), "expressions": _once(given.expr)}
    return _scene(given) | values | {n: getattr(given, n) for n in names}


def _store(given: Namespace) -> dict[str, Any]:
    return {"overwrite": given.overwrite, "zarr_format": given.zarr_format}


def _summarise(product: "tilestream.Product", quiet: bool) -> None:
    from tilestream.io.storage.locations import redact

    stats, where = product.stats, redact(product.location)
    if quiet:
        return
    if product.up_to_date:
        print(f"{where} is up to date")
        return
    resumed = f", {stats.resumed_tiles} of {stats.tiles} tiles resumed" * bool(stats.resumed_tiles)
    device = f" on {stats.device}" * bool(stats.device)
    print(f"wrote {where}: {stats.pixels / 1e6:.3g} Mpx in {stats.seconds:.2f} s{device}{resumed}")
    if limit := stats.limit:
        labels = {"reading": "reading", "device": "the device", "writing": "writing"}
        spent = stats.read_seconds, stats.wait_seconds, stats.write_seconds
        shares = zip(labels.values(), (100 * part / sum(spent) for part in spent), strict=True)
        listed = ", ".join(f"{label} {share:.0f} %" for label, share in shares)
        print(f"the limit was {labels[limit]}; threads' time: {listed}")
    if stats.observation_bytes:
        line = f"its observations take {format_size(stats.observation_bytes)}"
        if stats.observations_over_composites > FAR_OUTWEIGHS:
            line += (
                f", about {stats.observations_over_composites:.0f} times its composites; if you "
                "keep the scenes, --observations drop or `tilestream prune` saves that"
            )
        print(line)


def _make(given: Namespace, make: Callable[..., "tilestream.Product"], **more: Any) -> None:
    report = stats_file(given.stats)
    with progress_bar(given.quiet) as progress:
        options = _plan(given) | _store(given) | {"trace": given.trace} | more
        product = make(given.scene, given.output, progress=progress, **options)
    report(product.stats)
    _summarise(product, given.quiet)


def run(given: Namespace) -> None:
    _make(given, tilestream.run)


def mosaic(given: Namespace) -> None:
    names = ["crs", "resolution", "bounds", "start", "period", "reduce", "resampling"]
    names += ["observations", "rebuild", "remove", "skip_unreadable", "cluster"]
    _make(given, tilestream.mosaic, **{name: getattr(given, name) for name in names})


def prune(given: Namespace) -> None:
    pruned = tilestream.prune(
        given.mosaic, before=given.before, force=given.force, plugins=given.plugins
    )
    if not given.quiet:
        freed = format_size(pruned.freed_bytes)
        print(f"observations removed: {len(pruned.removed)} ({freed}); kept: {len(pruned.kept)}")


def ingest(given: Namespace) -> None:
    with progress_bar(given.quiet) as progress:
        options = _scene(given) | _store(given)
        product = tilestream.ingest(given.scene, given.output, progress=progress, **options)
    _summarise(product, given.quiet)


def plan(given: Namespace) -> None:
    print(tilestream.explain(given.scene, source=given.source, **_plan(given)))


def export(given: Namespace) -> None:
    names = "variable", "period", "limits", "colormap", "rgb", "stretch", "delivery", "overwrite"
    options = {name: getattr(given, name) for name in names}
    with progress_bar(given.quiet) as progress:
        path = tilestream.export(given.product, given.output, progress=progress, **options)
    if not given.quiet:
        print(f"wrote {path}")


def _crs(text: str | None) -> str:
    """Its code, or else its name or that of its projection: WKT does not fit a column."""
    if not text or "[" not in text:
        return text or "none"
    from pyproj import CRS

    crs = CRS(text)
    projection = crs.coordinate_operation
    return projection.method_name if projection and crs.name in ("unknown", "unnamed") else crs.name


def _mosaic_rows(about: dict[str, Any], periods: list[str]) -> list[tuple[str, Any]]:
    period, stored, scenes = about["provenance"]["period"], about["observations"], about["scenes"]
    first, last = periods[0], periods[-1]
    if period == "all" and about["span"]:
        first, last = (moment[:10] for moment in about["span"])
    kept = f"{stored['stored']} of {len(scenes)} scenes, {format_size(stored['bytes'])}"
    rows = [
        ("periods", f"{len(periods)} by {period}, {first} to {last}"),
        ("composites", format_size(about["composite_bytes"]) if about["composite_bytes"] else None),
        (
            "observations",
            f"{kept}; new ones are {'kept' if stored['new'] == 'keep' else 'dropped'}",
        ),
    ]
    for scene in scenes:
        size = (
            format_size(scene["observation_bytes"]) if scene["observation_bytes"] else "not stored"
        )
        rows.append(("scene", f"{scene['datetime']}  {scene['id']}  {size}"))
    return [(label, text) for label, text in rows if text]


def info(given: Namespace) -> None:
    about = tilestream.info(given.scene, **_scene(given))
    if given.json:
        print(json.dumps(about, indent=2))
        return
    rows = [(key, about[key] or "unknown") for key in ("id", "sensor", "datetime")]
    made = about["provenance"] or {}
    if periods := about.get("periods"):
        rows = _mosaic_rows(about, periods)
    if made:
        rows += [(made["kind"], f"format {made['format']}, by tilestream {made['version']}")]
    if "recipe" in made:
        rows += [("recipe", made["recipe"]["name"]), *made.get("choices", {}).items()]
        rows += made.get("statistics", {}).items()
    if fit := made.get("control_points"):
        rows += [
            ("residual", "{point}: {column:+.2f} columns, {row:+.2f} rows".format(**each))
            for each in fit["residuals"]
        ]
        rows += [("residual", f"{fit['rms']:.2f} pixels RMS")]
    rows += [("warning", text) for text in (*about["warnings"], *made.get("warnings", ()))]
    table([*rows, *(("unusable", why) for why in about["unusable"].values())])
    print()
    lines = [("band", "type", "size", "pixel", "crs", "units", "scale", "offset", "no-data")]
    for role, band in about["bands"].items():
        pixel, crs = f"{band['pixel_size']:.4g} m", _crs(band["crs"])
        place = "{} x {}".format(*band["shape"]), pixel, crs if band["transform"] else "swath"
        packing = f"{band['scale']:g}", f"{band['offset']:g}", " ".join(map(str, band["nodata"]))
        lines.append((role, band["dtype"], *place, band["flag_scheme"] or band["units"], *packing))
    table(lines)


def devices(given: Namespace) -> None:
    from tilestream.device.discovery import present

    listed = tilestream.devices()
    others = [("-", d) for d in present() if d not in listed]
    rows = [
        (n, d.kind, d.name, d.compute_units, format_size(d.memory), d.driver)
        for n, d in (*enumerate(listed), *others)
    ]
    table([("", "kind", "name", "units", "memory", "driver"), *rows])
    if others:
        print("- is the CPU under another driver; to use it, give --device that driver's name")


def recipes(given: Namespace) -> None:
    from tilestream.model.recipe import RECIPE_FOLDER, load_recipe, recipe_path
    from tilestream.model.text import read_text

    if given.name:
        print(read_text(recipe_path(given.name)), end="")
    else:
        table(
            (path.stem, load_recipe(path).description)
            for path in sorted(RECIPE_FOLDER.glob("*.toml"))
        )


def kernels(given: Namespace) -> int:
    from tilestream.cli.kernels import check, describe
    from tilestream.kernels.registry import Registry

    registry = Registry(given.plugins)
    chosen = [registry[name] for name in given.names]
    listed = registry.all
    for problem in registry.problems:
        warnings.warn(problem, TilestreamWarning, stacklevel=1)
    if given.check:
        if not (chosen := chosen or list(registry.plugins.values())):
            raise InputError("there is no plugin to check; name a kernel, or give --plugins DIR")
        passed = [
            check(kernel, _once(given.set), given.tolerance, given.device) for kernel in chosen
        ]
        return int(not all(passed) or bool(registry.problems and not given.names))
    for kernel in chosen:
        describe(kernel)
    if not chosen:
        rows = [
            (n, k.kind, k.version, registry.origins[n], k.description) for n, k in listed.items()
        ]
        table([("kernel", "kind", "version", "from", "computes"), *rows])
    return 0


def bench(given: Namespace) -> int:
    from tilestream.cli.bench import bench

    return bench(given, _once(given.set))


def demo(given: Namespace) -> None:
    import numpy as np

    from tilestream.demo.simulation import ATMOSPHERE, NOISE, SERIES_GRID, series, simulate

    folder = Path(given.output)
    print("These scenes are simulated from known temperatures; they are not real observations.")
    if given.serve:
        from tilestream.demo.daemon import serve_demo

        serve_demo(folder / "daemon", given.listen, given.device)
        return
    device = tilestream.devices()[0] if given.device is None else given.device
    simulation = simulate()
    scene = tilestream.ingest(simulation.scene, folder / "scene.zarr", overwrite=True)
    product = tilestream.run(
        scene.location,
        folder / "lst.zarr",
        settings=ATMOSPHERE,
        device=device,
        overwrite=True,
    )
    picture = tilestream.export(product.location, folder / "lst.png", overwrite=True)
    scenes = [
        tilestream.ingest(each, folder / "scenes" / f"{each.id}.zarr", overwrite=True).location
        for each in series(9)
    ]
    options: dict[str, Any] = {
        "settings": ATMOSPHERE,
        "device": device,
        "overwrite": True,
        **SERIES_GRID,
    }
    mosaic = tilestream.mosaic(scenes, folder / "mosaic.zarr", outputs="lst", **options)
    composite = tilestream.export(mosaic.location, folder / "mosaic.png", overwrite=True)
    error, stats = product.open()["lst"].values - simulation.temperature, product.stats
    bias, spread = np.nanmean(error), np.sqrt(np.nanmean(error**2))
    speed = f"{stats.pixels / stats.seconds / 1e6:.0f} Mpx/s from disk to disk"
    table(
        [
            (
                "error",
                f"RMSE {spread:.3f} K, bias {bias:+.3f} K, with {NOISE} K of simulated noise",
            ),
            ("speed", f"{speed} ({stats.pixels / 1e6:.1f} Mpx) on {stats.device}"),
            ("product", product.location),
            ("picture", picture),
            ("mosaic", f"{composite}: the mean of {len(scenes)} cloudy scenes of two UTM zones"),
        ]
    )
