"""The Python API for one scene. The commands are thin wrappers around it."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Unpack

from tilestream.engine.events import Progress, Stats
from tilestream.engine.threads import block_on, offload
from tilestream.io.storage.locations import Location, is_url, normalise
from tilestream.io.writers.zarr_metadata import StoreDescription
from tilestream.io.writers.zarr_writer import ZarrWriter
from tilestream.model.errors import TilestreamWarning
from tilestream.model.layer import is_all_fill
from tilestream.plan.planner import describe
from tilestream.products.options import Options, RunKeywords
from tilestream.products.run import PlannedRun, prepare

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Product:
    """A finished Zarr store, as `run`, `mosaic` and `ingest` return it.

    Attributes
    ----------
    location : str
        The store's path or URL.
    stats : Stats
        The time, transfers and memory that the call took.
    warnings : tuple of str
        The assumptions that the result rests on. Each was also issued as a `TilestreamWarning`.
    up_to_date : bool
        Whether the same store was there already, so that nothing was computed.

    Examples
    --------
    >>> product = tilestream.run("scene.zarr", "out.zarr")  # doctest: +SKIP
    >>> product.open()["lst"].attrs["units"]  # doctest: +SKIP
    'K'
    """

    location: str
    stats: Stats
    warnings: tuple[str, ...]
    up_to_date: bool

    def open(self) -> xr.Dataset:
        """Open the store, without reading its arrays yet.

        Returns
        -------
        xarray.Dataset
            The values in their units, with NaN for no-data.
        """
        import xarray as xr

        return xr.open_dataset(self.location, engine="zarr", decode_coords="all")


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a TilestreamWarning, from where the public function was called."""
    for message in messages:
        warnings.warn(message, TilestreamWarning, stacklevel=3)


def run(
    scene: Location | xr.Dataset,
    output: Location,
    *,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] = 3,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> Product:
    """Run a recipe on one scene and write the result as a Zarr product.

    If the same product is there already, nothing is computed. An interrupted run resumes, unless
    its scene is a Dataset: nothing tells whether that has changed. It may be called inside a
    running event loop, as in Jupyter.

    Parameters
    ----------
    scene : path, URL or xarray.Dataset
        A scene in any format that tilestream reads.
    output : path or URL
        The store to write.
    overwrite : bool, default False
        Replace another store that tilestream wrote there.
    zarr_format : {2, 3}, default 3
        The version of Zarr. GDAL before 3.11 reads only version 2.
    progress : callable, optional
        Called with a `Progress` as tiles are finished, possibly from another thread.
    recipe : str or path, default "lst"
        A built-in recipe's name, or a TOML file.
    outputs : str or sequence of str, optional
        The values to write, such as ``"ndvi,lst"``. Only what they need is read and computed. The
        default is the recipe's.
    settings : mapping, optional
        The recipe's inputs and choices, as ``{"water_vapour": 2.0, "method": "split_window"}``. An
        input may be a number, one with units such as ``"20 kg/m2"``, or a raster on any grid: a
        path, a URL or a ``DataArray``.
    expressions : mapping of str to str, optional
        Further values by their formulas, as ``{"ratio": "nir/red"}``. They become the default
        outputs, with ``quality``.
    sensor : str or path, optional
        The sensor's name or its TOML file, for a scene that does not state it.
    bands : mapping, optional
        For each role, a band number, an array's name or a file, as ``{"red": 3}``, for a scene
        that does not state them. ``"none"`` leaves a band out.
    plugins : sequence, optional
        Further kernels: folders of them, or kernel objects.
    dtype : {"packed", "float32"}, default "packed"
        With ``"packed"``, outputs that have a range are stored in 16 bits.
    device : str, int or Device, or a sequence of them, optional
        ``"gpu"``, ``"cpu"``, a position in `devices`, or part of a device's or driver's name. A
        sequence or ``"all"`` shares the work. The default is a GPU, or else the CPU.
    tile : int, optional
        The largest side of a tile, from 8 to 16384 pixels. It shrinks to fit the memory. The
        default is 1024, unless the device has been tuned.
    memory : str or int, optional
        A hard limit on device buffers, in bytes or as ``"256MiB"``. The default is half of a GPU's
        memory, or 256 MiB on a CPU.
    transfer : {"auto", "copy", "shared"}, default "auto"
        Whether data is copied to the device or shared with it. ``"auto"`` shares where the device
        works in host memory.
    threads : int, optional
        How many tiles are under way at once, from 1 to 256. The default is one more than the
        number of cores, up to 16; with URLs it is 16.
    trace : path, optional
        A file for the run's timeline, in Chrome's trace format.

    Returns
    -------
    Product
        ``.open()`` gives an ``xarray.Dataset``.

    Raises
    ------
    InputError
        If the scene, the recipe, a setting or an option is invalid, or `output` holds something
        else.
    TilestreamError
        If the device fails, or the store cannot be written.

    Warns
    -----
    TilestreamWarning
        For each assumption, such as a default that stands in for an input.

    Examples
    --------
    >>> settings = {"water_vapour": 2.0}
    >>> product = tilestream.run("scene.zarr", "out.zarr", settings=settings)  # doctest: +SKIP
    >>> product.open()["lst"].mean()  # doctest: +SKIP
    """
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


async def run_async(
    scene: Location | xr.Dataset,
    output: Location,
    *,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] = 3,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> Product:
    """Do what `run` does, as a coroutine.

    Cancelling it stops the run cleanly, and the same call later resumes.

    Parameters
    ----------
    scene : path, URL or xarray.Dataset
        A scene in any format that tilestream reads.
    output : path or URL
        The store to write.
    overwrite : bool, default False
        Replace another store that tilestream wrote there.
    zarr_format : {2, 3}, default 3
        The version of Zarr.
    progress : callable, optional
        Called with a `Progress` as tiles are finished, possibly from another thread.
    **options
        Those of `run`, such as `recipe`, `outputs` and `settings`.

    Returns
    -------
    Product
        ``.open()`` gives an ``xarray.Dataset``.

    Raises
    ------
    InputError
        If the scene, the recipe, a setting or an option is invalid, or `output` holds something
        else.

    Examples
    --------
    >>> task = asyncio.create_task(tilestream.run_async("scene.zarr", "out.zarr"))  # doctest: +SKIP
    >>> product = await task  # doctest: +SKIP
    """
    location = normalise(output)
    # Opening, publishing and closing block, so they run in a thread, one after another.
    with ThreadPoolExecutor(1, "tilestream") as thread:
        stack = ExitStack()

        def begin() -> tuple[PlannedRun, StoreDescription, ZarrWriter]:
            """Plan the run, and open its store."""
            planned = prepare(scene, Options.of(options), stack)
            description = planned.describe()
            writer = ZarrWriter(
                location, description, zarr_format, overwrite, planned.setup.devices_label
            )
            return planned, description, stack.enter_context(writer)

        try:
            planned, description, writer = await offload(thread, begin)
            graph = planned.plan.graph
            warn(graph.warnings)
            if writer.up_to_date:
                planned.stop_clock(Stats())
                return Product(location, Stats(), graph.warnings, up_to_date=True)

            remote = is_url(location)
            description, stats = await planned.execute(writer, description, progress, remote)
            stored = [name for name in graph.outputs if name in writer.layers]
            _note_blank_outputs(description, [name for name in stored if writer.is_blank(name)])
            await offload(thread, writer.publish, description)
            planned.stop_clock(stats)

            all_warnings = description.findings["warnings"]  # the plan's come first
            warn(all_warnings[len(graph.warnings) :])
            return Product(location, stats, tuple(all_warnings), up_to_date=False)
        finally:
            await offload(thread, stack.__exit__, *sys.exc_info())


def _note_blank_outputs(description: StoreDescription, blank: Sequence[str]) -> None:
    """Add a warning to a product's description, if some of its outputs are all no-data."""
    if blank:
        warning = f"no pixel has a value in {', '.join(blank)}; quality says why"
        description.findings["warnings"].append(warning)


def compute(
    scene: Location | xr.Dataset,
    *,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> xr.Dataset:
    """Run a recipe on one scene and return the result in memory.

    Parameters
    ----------
    scene : path, URL or xarray.Dataset
        A scene in any format that tilestream reads.
    progress : callable, optional
        Called with a `Progress` as tiles are finished, possibly from another thread.
    **options
        Those of `run`, such as `recipe`, `outputs` and `settings`. Here `dtype` is ``"float32"``
        by default.

    Returns
    -------
    xarray.Dataset
        A variable for each output. The attribute ``tilestream`` records how it was made.

    Raises
    ------
    InputError
        If the scene, the recipe, a setting or an option is invalid.

    Examples
    --------
    >>> import tilestream
    >>> import xarray as xr
    >>> bands = {"red": (("y", "x"), [[0.125]]), "nir": (("y", "x"), [[0.375]])}
    >>> result = tilestream.compute(xr.Dataset(bands), outputs="ndvi", settings={"mask": "none"})
    >>> result["ndvi"].item()
    0.5
    """
    options.setdefault("dtype", "float32")
    dataset, _ = in_memory(scene, Options.of(options), progress)
    warn(dataset.attrs["tilestream"]["warnings"])
    return dataset


def in_memory(
    scene: Any, options: Options, progress: Callable[[Progress], object] | None = None
) -> tuple[xr.Dataset, Stats]:
    """Run a recipe into a Dataset. Its warnings are recorded in its attributes, but not issued."""
    from tilestream.io.writers.xarray_dataset import MemorySink

    with ExitStack() as stack:
        planned = prepare(scene, options, stack)
        before_run = planned.describe()
        sink = MemorySink(before_run)
        description, stats = block_on(lambda: planned.execute(sink, before_run, progress))
        planned.stop_clock(stats)
    blank = [
        layer.name
        for layer in planned.plan.layers
        if layer.masks and is_all_fill(sink.arrays[layer.name], layer.fill)
    ]
    _note_blank_outputs(description, blank)
    return sink.dataset(description), stats


def explain(
    scene: Location | xr.Dataset, *, source: bool = False, **options: Unpack[RunKeywords]
) -> str:
    """Describe what a run would do, without running it.

    Parameters
    ----------
    scene : path, URL or xarray.Dataset
        A scene in any format that tilestream reads.
    source : bool, default False
        Return the run's whole OpenCL program instead.
    **options
        Those of `run`, such as `recipe`, `outputs` and `settings`.

    Returns
    -------
    str
        The devices, choices, grid, stages, transfers and memory, as text for people.

    Raises
    ------
    InputError
        If the scene, the recipe, a setting or an option is invalid.

    Examples
    --------
    >>> print(tilestream.explain("scene.zarr", outputs="ndvi"))  # doctest: +SKIP
    """
    with ExitStack() as stack:
        planned = prepare(scene, Options.of(options), stack)
    warn(planned.plan.graph.warnings)
    if source:
        return planned.plan.program.source

    lines = [("scene", f"{planned.scene.id} ({planned.scene.sensor or 'unknown sensor'})")]
    for context in dict.fromkeys(planned.setup.contexts):
        mode = "shared" if planned.setup.is_shared(context) else "copy"
        lines.append(("device", f"{context.device.name}, {mode} transfers"))
    lines += describe(planned.plan)
    return "\n".join(f"{label:12} {text}" for label, text in lines)
