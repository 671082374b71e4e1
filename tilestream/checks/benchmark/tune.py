"""Finds a device's best work-group, tile and number of tiles in flight, from disk to disk."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tilestream.checks.recipes import CASES
from tilestream.device.context import open_context
from tilestream.device.discovery import Device
from tilestream.device.tuning import GROUPS, TILES, Tuning
from tilestream.engine.threads import cores
from tilestream.products.api import run
from tilestream.products.ingest import ingest

SHAPE, ROUNDS = (4096, 6144), 5
WORTH = 0.05  # the least gain that is taken for more than noise


class Step(NamedTuple):
    setting: str
    speeds: dict[int | None, float]  # of each value, against the default's
    chosen: Tuning


def tune(device: Device) -> Iterator[Step]:
    """One setting at a time. Values take turns, so that a change of load falls on them all."""
    context, best = open_context(device), Tuning()
    choices = {
        "group": GROUPS[1:4] if context.by_rows else GROUPS[3:],
        "tile": TILES,
        "threads": sorted({2, *(min(n, 64) for n in (cores(), cores() + 2, 2 * cores() + 2))}),
    }
    with TemporaryDirectory("-tilestream") as folder:
        dataset, settings = CASES["lst"](SHAPE)
        scene = ingest(dataset.drop_vars(["green", "swir1"]), Path(folder, "scene.zarr")).location

        def seconds(tuning: Tuning) -> float:
            context.tuning, out = tuning, Path(folder, "out.zarr")
            with warnings.catch_warnings(action="ignore"):
                return run(
                    scene, out, settings=settings, device=device, overwrite=True
                ).stats.seconds

        try:
            seconds(best)
            for setting, values in choices.items():
                tried = {value: replace(best, **{setting: value}) for value in (None, *values)}
                rounds = [{v: seconds(t) for v, t in tried.items()} for _ in range(ROUNDS)]
                gains = {value: sorted(r[None] / r[value] for r in rounds) for value in tried}
                speeds = {value: median(each) for value, each in gains.items()}
                sure = [v for v in tried if speeds[v] > 1 + WORTH and gains[v][1] > 1]
                best = tried[max(sure, key=speeds.__getitem__, default=None)]
                yield Step(setting, speeds, best)
        finally:
            context.tuning = best
