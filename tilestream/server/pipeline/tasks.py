"""What a worker does, on the code that the commands use. Arguments and results are plain data."""

import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

from tilestream.device.discovery import devices
from tilestream.device.host import return_freed_memory
from tilestream.engine.events import Progress
from tilestream.io.readers.open_raster import split_options
from tilestream.io.readers.registry import folders_of_scene, installed_readers
from tilestream.io.settings import parse_setting
from tilestream.io.storage.allowed_roots import confined
from tilestream.io.storage.destination import destination, write_errors
from tilestream.io.storage.files import path_or_url
from tilestream.io.storage.locations import redact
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
from tilestream.zonal.api import table_path
from tilestream.zonal.incremental import keep_current
from tilestream.zonal.statistics import ZonalStatistics, checked_classes
from tilestream.zonal.table import TableSpec

_BOTH = {"recipe", "plugins", "dtype", *ENGINE_OPTIONS}
_LAYOUT = {"crs", "resolution", "bounds", "start", "period", "reduce", "resampling", "observations"}


class Tasks:
    def __init__(self, progress: Callable[[Progress], object]) -> None:
        self._progress = progress

    def start(self, pipeline: dict[str, Any]) -> dict[str, Any]:
        """Opens the device, and refuses whatever can be seen to be wrong without a scene."""
        self._pipeline = config = Pipeline.model_validate(pipeline)
        both = config.model_dump(include=_BOTH)
        self._options = both | config.model_dump(
            include={"outputs", "expressions", "sensor", "bands"}
        )
        self._options["settings"] = config.set
        setup = Setup(Options.of(self._options))
        registry, self._scenes = setup.registry, setup.recipe.scenes
        for step in setup.recipe.steps:
            registry[step.kernel]
        for place in config.written.values():
            destination(place)
        for each in config.zones:
            table_path(each.output, overwrite=True)
            checked_classes(each.classes)
            for source in filter(None, (each.zones, each.names)):
                if not path_or_url(split_options("zones", source)[0]).exists():
                    raise InputError(f"{redact(source)} does not exist")
        if mosaic := config.mosaic:
            options = both | {"outputs": mosaic.outputs, "settings": mosaic.set}
            self._request = request = Request(
                **mosaic.model_dump(include=_LAYOUT),
                zarr_format=config.zarr_format,
                options={name: value for name, value in options.items() if value is not None},
            )
            method = request.method()
            request.place()
            request.calendar(method.period)
            find_resamplers(registry, method.resampling)
            for name in method.reduce:
                find_reducer(name, registry, request.settings)
            for name in {*(mosaic.outputs or ())} - {*(config.outputs or mosaic.outputs or ())}:
                raise unknown("output of the products", name, config.outputs or ())
        return {
            "device": setup.context.device.name,
            "devices": [{k: v for k, v in vars(d).items() if k != "_handle"} for d in devices()],
            "kernels": [
                {"name": k.name, "kind": k.kind, "version": k.version, "description": k.description}
                for k in registry.all.values()
            ],
            "warnings": [*registry.problems, *installed_readers().problems],
        }

    def _mosaic(self, expected: bool) -> tuple[str, bool]:
        """Where it is, and whether it exists. A new one in its place would lack what is done."""
        assert self._pipeline.mosaic
        with write_errors(output := self._pipeline.mosaic.output):
            exists = bool(destination(output).existing_provenance())
        if expected and not exists:
            raise TilestreamError(
                f"{redact(output)} has gone; restore it, or make it again from the products with "
                "`tilestream mosaic`"
            )
        return output, exists

    def settle(self, expected: bool) -> None:
        """Refuses a mosaic of another design, and repairs one whose last update was cut short."""
        output, exists = self._mosaic(expected)
        if exists:
            try:
                Update(self._request, progress=self._progress).run([], Store(output, False, True))
            except SceneError as error:  # no fault of the configuration
                raise TilestreamError(str(error)) from error
            self._tabulate(output)

    def _tabulate(self, mosaic: str) -> None:
        engine = self._pipeline.model_dump(include=set(ENGINE_OPTIONS))
        for each in self._pipeline.zones:
            design = TableSpec(**each.model_dump(exclude={"output"}))
            keep_current(mosaic, design, each.output, ZonalStatistics(engine, self._progress))

    def _readable(self) -> Iterator[str]:
        yield from self._pipeline.scene_roots
        for name, value in (*self._pipeline.set.items(), *self._pipeline.bands.items()):
            setting = parse_setting(name, value)
            if isinstance(setting, FileRef) and setting.is_absolute:
                path = setting.location
                # Any day's file may be wanted; the places of stations lie beside their values.
                if (day := DATE_FIELD.search(path)) or "places" in setting.options:
                    path = path[: day.start() if day else None].rpartition("/")[0]
                elif name in self._scenes and folders_of_scene(installed_readers(), path):
                    path = path.rpartition("/")[0]
                yield re.sub(r"(?<=\.zarr)/[^/]+$", "", path)  # an array is read with its group

    def product(self, source: str, output: str) -> dict[str, Any]:
        options: dict[str, Any] = self._options | {"zarr_format": self._pipeline.zarr_format}
        options["bands"] = self._pipeline.bands_for(source)
        with confined(self._readable()):
            made = run(source, output, overwrite=True, progress=self._progress, **options)
        with write_errors(output):
            about = destination(output).attributes()
        acquired = about.get("datetime") and parse_time("its datetime", about["datetime"])
        found = {"scene_id": about["id"], "acquired": acquired and f"{acquired.isoformat()}Z"}
        found["ground"] = repr([about.get(f"spatial:{key}") for key in ("transform", "shape")])
        return found | {"warnings": made.warnings, "stats": asdict(made.stats)}

    def mosaic(
        self, made: list[str], year: int, rivals: list[str], expected: bool
    ) -> dict[str, Any]:
        """Adds products, and deletes those of their `rivals` that they displace."""
        request, (output, exists) = self._request, self._mosaic(expected)
        if not exists and request.start is None and parse_period(request.period or "all") != "all":
            request = replace(request, start=str(year))
        if not exists:  # later, each product is compared with the formulas that it then has
            formulas = {"expressions": self._pipeline.expressions}
            request = replace(request, options={**request.options, **formulas})
        update = Update(request, skip=True, progress=self._progress, may_be_empty=True)
        try:
            update.run(made, Store(output, overwrite=False, durable=True))
        except ConflictError as error:  # no fault of the scenes, which must wait
            raise TilestreamError(f"the configuration must match its mosaic: {error}") from error
        held = (
            {e.source for e in Catalog.at(output).scenes_named(list(map(redact, rivals)))}
            if rivals
            else ()
        )
        displaced = [rival for rival in rivals if redact(rival) not in held]
        for rival in displaced:
            products.discard(rival, finished=True)
        try:
            if self._pipeline.zones and self._mosaic(expected)[1]:
                self._tabulate(output)
        except InputError as error:  # no fault of the scenes, which must wait until it is mended
            raise TilestreamError(f"a table of zones cannot be made: {error}") from error
        return_freed_memory()
        found: dict[str, Any] = {
            "skipped": update.skipped,
            "displaced": displaced,
            "warnings": update.warnings,
        }
        found["notes"] = [(note.scene.source, note.text) for note in update.notes]
        return found | {"stats": asdict(update.stats)}

    discard = staticmethod(products.discard)
