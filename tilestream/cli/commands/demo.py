"""The `demo` command, which shows tilestream at work on simulated scenes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import tilestream
from tilestream.cli.display import print_table
from tilestream.demo.simulation import ATMOSPHERE, NOISE, SERIES_GRID, series, simulate

MOSAIC_SCENES = 9


def demo(args: Namespace) -> None:
    """Make and draw a product and a mosaic, or with --serve run a daemon."""
    folder = Path(args.output)
    print("These scenes are simulated from known temperatures; they are not real observations.")
    if args.serve:
        from tilestream.demo.daemon import serve_demo

        serve_demo(folder / "daemon", args.listen, args.device)
        return

    device = tilestream.devices()[0] if args.device is None else args.device
    options: dict[str, Any] = {"settings": ATMOSPHERE, "device": device, "overwrite": True}
    simulation = simulate()
    scene = tilestream.ingest(simulation.scene, folder / "scene.zarr", overwrite=True)
    product = tilestream.run(scene.location, folder / "lst.zarr", **options)
    picture = tilestream.export(product.location, folder / "lst.png", overwrite=True)

    mosaic = _make_mosaic(folder, options)
    mosaic_picture = tilestream.export(mosaic.location, folder / "mosaic.png", overwrite=True)
    mosaic_caption = f"the mean of {MOSAIC_SCENES} cloudy scenes of two UTM zones"

    print_table(
        [
            ("error", _describe_error(product, simulation.temperature)),
            ("speed", _describe_speed(product.stats)),
            ("product", product.location),
            ("picture", picture),
            ("mosaic", f"{mosaic_picture}: {mosaic_caption}"),
        ]
    )


def _make_mosaic(folder: Path, options: dict[str, Any]) -> "tilestream.Product":
    """Store a series of simulated scenes, and make a mosaic of their temperatures."""
    scenes = []
    for dataset in series(MOSAIC_SCENES):
        store = folder / "scenes" / f"{dataset.id}.zarr"
        scenes.append(tilestream.ingest(dataset, store, overwrite=True).location)
    options = {**options, **SERIES_GRID}
    return tilestream.mosaic(scenes, folder / "mosaic.zarr", outputs="lst", **options)


def _describe_error(product: "tilestream.Product", true_temperature: Any) -> str:
    """Compare a product's temperatures with those that its scene was simulated from."""
    error = product.open()["lst"].values - true_temperature
    bias = np.nanmean(error)
    rmse = np.sqrt(np.nanmean(error**2))
    return f"RMSE {rmse:.3f} K, bias {bias:+.3f} K, with {NOISE} K of simulated noise"


def _describe_speed(stats: "tilestream.Stats") -> str:
    speed = stats.pixels / stats.seconds / 1e6
    return f"{speed:.0f} Mpx/s from disk to disk ({stats.pixels / 1e6:.1f} Mpx) on {stats.device}"
