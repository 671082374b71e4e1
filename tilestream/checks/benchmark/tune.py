"""Finds a device's best work-group size, tile size and number of threads.

It times whole runs of the `lst` recipe, from disk to disk.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tilestream.checks.recipes import CASES
from tilestream.device.context import open_context
from tilestream.device.discovery import Device
from tilestream.device.tuning import GROUPS, TILES, Tuning
from tilestream.engine.threads import usable_cores
from tilestream.products.api import run
from tilestream.products.ingest import ingest

SHAPE = (4096, 6144)
ROUNDS = 5  # how often each value is timed
MIN_GAIN = 0.05  # the least gain in speed that is taken for more than noise
_MAX_THREADS = 64


class TuningStep(NamedTuple):
    """The outcome of tuning one field of `Tuning`.

    Attributes
    ----------
    setting
        The name of the field.
    speeds
        The speed with each value that was tried, relative to the default, whose key is None.
    chosen
        The best tuning so far, with this field and those before it.
    """

    setting: str
    speeds: dict[int | None, float]
    chosen: Tuning


def tune(device: Device) -> Iterator[TuningStep]:
    """Tune one setting at a time, and leave the device with the best tuning that was found."""
    context = open_context(device)
    best = Tuning()
    candidates = _candidate_values(context.by_rows)

    with TemporaryDirectory("-tilestream") as folder:
        dataset, settings = CASES["lst"](SHAPE)
        scene = ingest(dataset.drop_vars(["green", "swir1"]), Path(folder, "scene.zarr")).location
        output = Path(folder, "out.zarr")

        def time_tuning(tuning: Tuning) -> float:
            """Return the seconds that a run takes with this tuning."""
            context.tuning = tuning
            with warnings.catch_warnings(action="ignore"):
                product = run(scene, output, settings=settings, device=device, overwrite=True)
            return product.stats.seconds

        try:
            time_tuning(best)  # to compile and warm up
            for setting, values in candidates.items():
                tunings = {value: replace(best, **{setting: value}) for value in (None, *values)}
                speedups = _measure_speedups(tunings, time_tuning)
                best = tunings[_clear_winner(speedups)]
                speeds = {value: median(by_round) for value, by_round in speedups.items()}
                yield TuningStep(setting, speeds, best)
        finally:
            context.tuning = best


def _candidate_values(by_rows: bool) -> dict[str, Sequence[int]]:
    """Return the values to try for each setting.

    `by_rows` says that a work-item takes a whole row, in which case smaller work-groups are tried.
    """
    thread_counts = {2, usable_cores(), usable_cores() + 2, 2 * usable_cores() + 2}
    return {
        "group": GROUPS[1:4] if by_rows else GROUPS[3:],
        "tile": TILES,
        "threads": sorted({min(count, _MAX_THREADS) for count in thread_counts}),
    }


def _measure_speedups(
    tunings: Mapping[int | None, Tuning], time_tuning: Callable[[Tuning], float]
) -> dict[int | None, list[float]]:
    """Return each value's speed in every round, relative to the default's in that round.

    The values take turns, so that a change in the machine's load falls on them all.
    """
    speedups: dict[int | None, list[float]] = {value: [] for value in tunings}
    for _ in range(ROUNDS):
        seconds = {value: time_tuning(tuning) for value, tuning in tunings.items()}
        for value in tunings:
            speedups[value].append(seconds[None] / seconds[value])
    return speedups


def _clear_winner(speedups: Mapping[int | None, Sequence[float]]) -> int | None:
    """Return the fastest value among those that clearly beat the default, or None if none does.

    Such a value gains more than `MIN_GAIN` in the median, and wins every round but at most one.
    """
    winners = []
    for value, by_round in speedups.items():
        # One round may be lost to noise.
        second_worst = sorted(by_round)[1]
        if median(by_round) > 1 + MIN_GAIN and second_worst > 1:
            winners.append(value)
    return max(winners, key=lambda value: median(speedups[value]), default=None)
