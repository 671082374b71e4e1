"""The tasks that a worker carries out, with the same code that the commands use."""

import re
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from tilestream.device.discovery import devices
from tilestream.device.host import return_freed_memory
from tilestream.engine.events import Progress
from tilestream.io.readers.rasters.open_raster import split_options
from tilestream.io.readers.registry import folders_of_scene, installed_readers
from tilestream.io.settings import parse_setting
from tilestream.io.storage.allowed_roots import confined
from tilestream.io.storage.destination import destination, write_errors
from tilestream.io.storage.files import path_or_url
from tilestream.io.storage.locations import redact
from tilestream.io.storage.patterns import fixed_folder, is_glob
from tilestream.kernels.registry import Registry
from tilestream.model.dates import DATE_FIELD, parse_time
from tilestream.model.errors import InputError, SceneError, TilestreamError, unknown
from tilestream.model.setting import FileRef
from tilestream.mosaics.request import ConflictError, Request
from tilestream.mosaics.storage.calendar import parse_period
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.update import Update
from tilestream.plan.mosaic.layers import find_reducer
from tilestream.plan.resampling import find_resamplers
from tilestream.products.api import run
from tilestream.products.options import ENGINE_OPTIONS, Options
from tilestream.products.run import Setup
from tilestream.server.config import Pipeline
from tilestream.server.pipeline import products
from tilestream.server.pipeline.task_results import MosaicResult, ProductResult, StartResult
from tilestream.zonal.csv_file import check_table_path
from tilestream.zonal.incremental import keep_current
from tilestream.zonal.statistics import ZonalStatistics
from tilestream.zonal.table import TableSpec
from tilestream.zonal.variable import parse_classes

# The keys of a pipeline that are options both of its products and of its mosaic
_SHARED_KEYS = {"recipe", "plugins", "dtype", *ENGINE_OPTIONS}
# Those that are options of its products alone
_PRODUCT_KEYS = {"outputs", "expressions", "sensor", "bands"}
# The keys of its mosaic that are fields of a `Request`
_REQUEST_KEYS = {
    "crs",
    "resolution",
    "bounds",
    "start",
    "period",
    "reduce",
    "resampling",
    "observations",
}
_ARRAY_IN_GROUP = re.compile(r"(?<=\.zarr)/[^/]+$")  # such as the "/tcwv" of "era5.zarr/tcwv"


class Tasks:
    """A worker's tasks. Each public method is one, which the daemon calls by its name.

    Arguments and results are plain data, since they travel as JSON. `start` must come first. The
    type of an error decides the blame: an InputError counts against the scenes, and a plain
    TilestreamError is an outage, for which they wait.
    """

    def __init__(self, progress: Callable[[Progress], object]) -> None:
        self._progress = progress

    def start(self, pipeline: dict[str, Any]) -> StartResult:
        """Take a pipeline's configuration, and open the device.

        Whatever can be seen to be wrong without a scene is refused now.
        """
        config = Pipeline.model_validate(pipeline)
        self._pipeline = config
        self._run_options = config.model_dump(include=_SHARED_KEYS | _PRODUCT_KEYS)
        self._run_options["settings"] = config.set
        setup = Setup(Options.of(self._run_options))
        registry = setup.registry
        self._scene_settings = setup.recipe.scenes  # the settings that name other scenes

        for step in setup.recipe.steps:
            registry[step.kernel]  # which refuses an unknown kernel
        for location in config.output_locations.values():
            destination(location)  # which refuses a name that does not suit Zarr
        _check_tables(config)
        if config.mosaic:
            self._request = _mosaic_request(config)
            _check_request(self._request, registry)
            _check_mosaic_outputs(config)

        return StartResult(
            device=setup.context.device.name,
            devices=_describe_devices(),
            kernels=_describe_kernels(registry),
            warnings=[*registry.problems, *installed_readers().problems],
        )

    def product(self, source: str, output: str) -> ProductResult:
        """Run the pipeline's recipe on a scene, reading nothing outside the allowed roots."""
        options = dict(self._run_options)
        options["zarr_format"] = self._pipeline.zarr_format
        options["bands"] = self._pipeline.bands_for(source)
        with confined(self._allowed_roots()):
            product = run(source, output, overwrite=True, progress=self._progress, **options)

        with write_errors(output):
            attributes = destination(output).attributes()
        acquired = attributes.get("datetime")
        if acquired:
            acquired = f"{parse_time('its datetime', acquired).isoformat()}Z"
        return ProductResult(
            scene_id=attributes["id"],
            acquired=acquired,
            grid=repr([attributes.get("spatial:transform"), attributes.get("spatial:shape")]),
            warnings=list(product.warnings),
            stats=asdict(product.stats),
        )

    def discard(self, product: str) -> None:
        """Delete what a failed or cancelled job has staged of its product."""
        products.discard(product)

    def settle(self, must_exist: bool) -> None:
        """Check and repair the mosaic, if it exists, and bring its tables of zones up to date.

        One that differs from the configuration is refused. An update without scenes repairs one
        whose last update was cut short.
        """
        if not self._mosaic_exists(must_exist):
            return
        try:
            update = Update(self._request, progress=self._progress)
            update.run([], Store(self._mosaic_location, overwrite=False, durable=True))
        except SceneError as error:  # no fault of the configuration
            raise TilestreamError(str(error)) from error
        self._update_tables()

    def mosaic(
        self, to_add: list[str], superseded: list[str], first_year: int, must_exist: bool
    ) -> MosaicResult:
        """Add products to the mosaic, and bring its tables of zones up to date.

        Parameters
        ----------
        to_add
            The products to add. One that is at fault is skipped.
        superseded
            Products of earlier versions. Each is deleted, unless the mosaic still holds it.
        first_year
            The year in which a new mosaic's calendar starts, if the configuration does not say.
        must_exist
            Whether jobs have been done into the mosaic, so that it may not be begun again.
        """
        if self._mosaic_exists(must_exist):
            request = self._request
        else:
            request = self._request_for_new_mosaic(first_year)
        update = Update(request, skip=True, progress=self._progress, may_be_empty=True)
        try:
            update.run(to_add, Store(self._mosaic_location, overwrite=False, durable=True))
        except ConflictError as error:  # no fault of the scenes, which must wait
            raise TilestreamError(f"the configuration must match its mosaic: {error}") from error

        displaced = self._not_in_mosaic(superseded)
        for product in displaced:
            products.discard(product, finished=True)

        try:
            if self._pipeline.zones and self._mosaic_exists(must_exist):
                self._update_tables()
        except InputError as error:  # no fault of the scenes, which must wait until it is mended
            raise TilestreamError(f"a table of zones cannot be made: {error}") from error

        return_freed_memory()
        return MosaicResult(
            skipped=update.skipped,
            displaced=displaced,
            warnings=update.warnings,
            notes=[(note.scene.source, note.text) for note in update.notes],
            stats=asdict(update.stats),
        )

    def _allowed_roots(self) -> list[str]:
        """Return where a run may read: where scenes lie, and the configuration's ancillary data."""
        roots = list(self._pipeline.scene_roots)
        for name, value in [*self._pipeline.set.items(), *self._pipeline.bands.items()]:
            setting = parse_setting(name, value)
            if isinstance(setting, FileRef) and setting.is_absolute:
                roots.append(self._root_of_setting(name, setting))
        return roots

    def _root_of_setting(self, name: str, setting: FileRef) -> str:
        """Return the file that a setting names, or its folder if more than the file is read."""
        path = setting.location
        date_field = DATE_FIELD.search(path)
        if date_field:  # any day's file may be wanted
            path = _parent(path[: date_field.start()])
        elif "places" in setting.options or (path.lower().endswith(".vrt") and not is_glob(path)):
            path = _parent(path)  # the places of stations, or the tiles of a VRT, lie beside it
        elif name in self._scene_settings and folders_of_scene(installed_readers(), path):
            path = _parent(path)  # the scene's other files lie beside this one
        if is_glob(path):
            path = fixed_folder(path)
        return _ARRAY_IN_GROUP.sub("", path)  # an array is read with its group

    @property
    def _mosaic_location(self) -> str:
        assert self._pipeline.mosaic
        return self._pipeline.mosaic.output

    def _mosaic_exists(self, must_exist: bool) -> bool:
        """Return whether the mosaic exists. It is an outage if it must and does not.

        A new one in its place would lack the scenes of the jobs that are done.
        """
        location = self._mosaic_location
        with write_errors(location):
            exists = bool(destination(location).existing_provenance())
        if must_exist and not exists:
            raise TilestreamError(
                f"{redact(location)} has gone; restore it, or make it again from the products with "
                "`tilestream mosaic`"
            )
        return exists

    def _request_for_new_mosaic(self, first_year: int) -> Request:
        """Return the request that begins the mosaic, with what later updates leave unsaid."""
        request = self._request
        if request.start is None and parse_period(request.period or "all") != "all":
            request = replace(request, start=str(first_year))
        # In later updates, each product is compared with the expressions that the mosaic then has.
        options = {**request.options, "expressions": self._pipeline.expressions}
        return replace(request, options=options)

    def _not_in_mosaic(self, locations: list[str]) -> list[str]:
        """Return those of some products that the mosaic does not hold."""
        if not locations:
            return []
        catalog = Catalog.at(self._mosaic_location)
        records = catalog.scenes_named([redact(location) for location in locations])
        held = {record.source for record in records}
        return [location for location in locations if redact(location) not in held]

    def _update_tables(self) -> None:
        """Bring each of the pipeline's tables of zones up to date with the mosaic."""
        engine_options = self._pipeline.model_dump(include=set(ENGINE_OPTIONS))
        for table in self._pipeline.zones:
            spec = TableSpec(**table.model_dump(exclude={"output"}))
            calculator = ZonalStatistics(engine_options, self._progress)
            keep_current(self._mosaic_location, spec, table.output, calculator)


def _parent(location: str) -> str:
    """Return a path or a URL up to its last slash."""
    return location.rpartition("/")[0]


def _check_tables(pipeline: Pipeline) -> None:
    """Refuse a table of zones whose output or classes are invalid, or whose files are missing."""
    for table in pipeline.zones:
        check_table_path(table.output, overwrite=True)
        parse_classes(table.classes)
        for source in filter(None, (table.zones, table.names)):
            location, _ = split_options("zones", source)
            if not path_or_url(location).exists():
                raise InputError(f"{redact(source)} does not exist")


def _mosaic_request(pipeline: Pipeline) -> Request:
    """Return what the pipeline asks of its mosaic, as a call of `tilestream.mosaic` would."""
    mosaic = pipeline.mosaic
    assert mosaic
    options = pipeline.model_dump(include=_SHARED_KEYS)
    options["outputs"] = mosaic.outputs
    options["settings"] = mosaic.set
    return Request(
        **mosaic.model_dump(include=_REQUEST_KEYS),
        zarr_format=pipeline.zarr_format,
        options={name: value for name, value in options.items() if value is not None},
    )


def _check_request(request: Request, registry: Registry) -> None:
    """Refuse a mosaic whose recipe, grid, calendar, resampling or reducers are invalid."""
    processing = request.processing()
    request.grid_request()
    request.calendar(processing.period)
    find_resamplers(registry, processing.resampling)
    for name in processing.reduce:
        find_reducer(name, registry, request.settings)


def _check_mosaic_outputs(pipeline: Pipeline) -> None:
    """Refuse an output of the mosaic that is not among those named for the products."""
    if pipeline.outputs and pipeline.mosaic and pipeline.mosaic.outputs:
        for name in pipeline.mosaic.outputs:
            if name not in pipeline.outputs:
                raise unknown("output of the products", name, pipeline.outputs)


def _describe_devices() -> list[dict[str, Any]]:
    """Return the public fields of each OpenCL device."""
    return [
        {name: value for name, value in vars(device).items() if name != "_handle"}
        for device in devices()
    ]


def _describe_kernels(registry: Registry) -> list[dict[str, Any]]:
    """Return a summary of each built-in kernel and plugin."""
    return [
        {
            "name": kernel.name,
            "kind": kernel.kind,
            "version": kernel.version,
            "description": kernel.description,
        }
        for kernel in registry.all.values()
    ]
