"""The Python API. The commands are thin wrappers around it."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Unpack

from tilestream.engine.events import Progress, Stats
from tilestream.engine.threads import block_on, offload
from tilestream.io.storage.locations import Location, is_url, normalise
from tilestream.io.writers.zarr_metadata import Description
from tilestream.io.writers.zarr_writer import Writer
from tilestream.model.errors import TilestreamWarning
from tilestream.model.layer import is_filled
from tilestream.plan.planner import describe
from tilestream.products.options import Options, RunKeywords
from tilestream.products.run import PlannedRun, prepare

if TYPE_CHECKING:
    import xarray as xr

NOTHING_VALID = "no pixel has a value in {}; quality says why"


@dataclass(frozen=True)
class Product:
    """A finished store. `up_to_date` means that it was there already, and nothing ran."""

    location: str
    stats: Stats
    warnings: tuple[str, ...]
    up_to_date: bool

    def open(self) -> xr.Dataset:
        import xarray as xr

        return xr.open_dataset(self.location, engine="zarr", decode_coords="all")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, TilestreamWarning, stacklevel=3)


async def run_async(
    scene: Location | xr.Dataset,
    output: Location,
    *,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] = 3,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> Product:
    """`run`, as a coroutine. Cancelling it stops cleanly, and the same call later resumes."""
    location = normalise(output)
    with ThreadPoolExecutor(1, "tilestream") as thread:
        stack = ExitStack()

        def begin() -> tuple[PlannedRun, Description, Writer]:
            job = prepare(scene, Options.of(options), stack)
            description = job.describe()
            writer = Writer(location, description, zarr_format, overwrite, job.setup.maker)
            return job, description, stack.enter_context(writer)

        try:
            job, description, writer = await offload(thread, begin)
            said = list(job.plan.graph.warnings)
            warn(said)
            if writer.up_to_date:
                job.stop_clock(Stats())
                return Product(location, Stats(), tuple(said), up_to_date=True)
            description, stats = await job.execute(writer, description, progress, is_url(location))
            if blank := [
                n for n in job.plan.graph.outputs if n in writer.layers and writer.is_blank(n)
            ]:
                description.findings["warnings"].append(NOTHING_VALID.format(", ".join(blank)))
            await offload(thread, writer.publish, description)
            job.stop_clock(stats)
            warn(description.findings["warnings"][len(said) :])
            return Product(location, stats, tuple(description.findings["warnings"]), False)
        finally:
            await offload(thread, stack.__exit__, *sys.exc_info())


def run(
    scene: Location | xr.Dataset,
    output: Location,
    *,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] = 3,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> Product:
    """Runs a recipe on a scene and writes a Zarr product. It may be called inside an event loop."""
    return block_on(
        lambda: run_async(
            scene,
            output,
            overwrite=overwrite,
            zarr_format=zarr_format,
            progress=progress,
            **options,
        )
    )


def compute(
    scene: Location | xr.Dataset,
    *,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> xr.Dataset:
    """Runs a recipe and returns the result in memory, as float32 unless `dtype` says otherwise."""
    options.setdefault("dtype", "float32")
    dataset, _ = in_memory(scene, Options.of(options), progress)
    warn(dataset.attrs["tilestream"]["warnings"])
    return dataset


def in_memory(
    scene: Any, options: Options, progress: Callable[[Progress], object] | None = None
) -> tuple[xr.Dataset, Stats]:
    from tilestream.io.writers.xarray_dataset import MemorySink

    with ExitStack() as stack:
        job = prepare(scene, options, stack)
        planned = job.describe()
        sink = MemorySink(planned)
        description, stats = block_on(lambda: job.execute(sink, planned, progress))
        job.stop_clock(stats)
    layers = (layer for layer in job.plan.layers if layer.masks)
    if blank := [x.name for x in layers if is_filled(sink.arrays[x.name], x.fill)]:
        description.findings["warnings"].append(NOTHING_VALID.format(", ".join(blank)))
    return sink.dataset(description), stats


def explain(
    scene: Location | xr.Dataset, *, source: bool = False, **options: Unpack[RunKeywords]
) -> str:
    """What a run would do, as text for people; with `source`, its whole OpenCL program."""
    with ExitStack() as stack:
        job = prepare(scene, Options.of(options), stack)
    warn(job.plan.graph.warnings)
    if source:
        return job.plan.program.source
    modes = {c: "shared" if job.setup.is_shared(c) else "copy" for c in job.setup.contexts}
    lines = [
        ("scene", f"{job.scene.id} ({job.scene.sensor or 'unknown sensor'})"),
        *(("device", f"{c.device.name}, {mode} transfers") for c, mode in modes.items()),
        *describe(job.plan),
    ]
    return "\n".join(f"{label:12} {text}" for label, text in lines)
