"""The commands that plan, make and export products, mosaics and scene stores."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import tilestream
from tilestream.cli.display import check_stats_path, progress_bar, write_stats
from tilestream.cli.options import pick, run_options, scene_options, store_options
from tilestream.engine.events import Stats
from tilestream.model.units import format_size

# If a mosaic's observations are over this many times its composites, the summary says how to save.
LARGE_OBSERVATIONS_RATIO = 4
_ACTIVITY_LABELS = {"reading": "reading", "device": "the device", "writing": "writing"}


def run(args: Namespace) -> None:
    """Turn a scene into a product."""
    _make_store(args, tilestream.run)


def mosaic(args: Namespace) -> None:
    """Make a mosaic, or update one."""
    spec_options = pick(
        args, "crs", "resolution", "bounds", "start", "period", "reduce", "resampling"
    )
    update_options = pick(args, "observations", "rebuild", "remove", "skip_unreadable", "cluster")
    _make_store(args, tilestream.mosaic, **spec_options, **update_options)


def prune(args: Namespace) -> None:
    """Remove a mosaic's stored observations of old periods."""
    pruned = tilestream.prune(args.mosaic, **pick(args, "before", "force", "plugins"))
    if not args.quiet:
        freed = format_size(pruned.freed_bytes)
        print(f"observations removed: {len(pruned.removed)} ({freed}); kept: {len(pruned.kept)}")


def ingest(args: Namespace) -> None:
    """Copy a scene into a Zarr scene store."""
    options = scene_options(args) | store_options(args)
    with progress_bar(args.quiet) as progress:
        product = tilestream.ingest(args.scene, args.output, progress=progress, **options)
    if not args.quiet:
        _print_summary(product)


def plan(args: Namespace) -> None:
    """Print the plan of a run, or its OpenCL program."""
    print(tilestream.explain(args.scene, source=args.source, **run_options(args)))


def export(args: Namespace) -> None:
    """Write a GeoTIFF, a picture or a delivery."""
    options = pick(
        args, "variable", "period", "limits", "colormap", "rgb", "stretch", "delivery", "overwrite"
    )
    with progress_bar(args.quiet) as progress:
        path = tilestream.export(args.product, args.output, progress=progress, **options)
    if not args.quiet:
        print(f"wrote {path}")


def _make_store(
    args: Namespace, make: Callable[..., "tilestream.Product"], **more_options: Any
) -> None:
    """Call `tilestream.run` or `tilestream.mosaic` with a progress bar, and report the result."""
    stats_path = check_stats_path(args.stats)
    options = run_options(args) | store_options(args) | more_options
    with progress_bar(args.quiet) as progress:
        product = make(args.scene, args.output, progress=progress, trace=args.trace, **options)
    if stats_path:
        write_stats(stats_path, product.stats)
    if not args.quiet:
        _print_summary(product)


def _print_summary(product: "tilestream.Product") -> None:
    """Say what was written, how long it took and what limited its speed."""
    from tilestream.io.storage.locations import redact

    location = redact(product.location)
    if product.up_to_date:
        print(f"{location} is up to date")
        return

    stats = product.stats
    line = f"wrote {location}: {stats.pixels / 1e6:.3g} Mpx in {stats.seconds:.2f} s"
    if stats.device:
        line += f" on {stats.device}"
    if stats.resumed_tiles:
        line += f", {stats.resumed_tiles} of {stats.tiles} tiles resumed"
    print(line)
    if stats.limit:
        print(
            f"the limit was {_ACTIVITY_LABELS[stats.limit]}; threads' time: {_time_shares(stats)}"
        )
    if stats.observation_bytes:
        print(_describe_observations(stats))


def _time_shares(stats: Stats) -> str:
    """Return how the threads' time was divided, as "reading 60 %, the device 30 %, ..."."""
    seconds = {
        "reading": stats.read_seconds,
        "device": stats.wait_seconds,
        "writing": stats.write_seconds,
    }
    total = sum(seconds.values())
    return ", ".join(
        f"{_ACTIVITY_LABELS[activity]} {100 * spent / total:.0f} %"
        for activity, spent in seconds.items()
    )


def _describe_observations(stats: Stats) -> str:
    """Return the size of a mosaic's observations, with advice if it is large."""
    line = f"its observations take {format_size(stats.observation_bytes)}"
    if stats.observations_over_composites > LARGE_OBSERVATIONS_RATIO:
        line += (
            f", about {stats.observations_over_composites:.0f} times its composites; if you "
            "keep the scenes, --observations drop or `tilestream prune` saves that"
        )
    return line
