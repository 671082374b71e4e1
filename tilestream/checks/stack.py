"""A stack kernel alone: made-up dates go through the compositor, in memory."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tilestream.checks.kernel import Unset
from tilestream.checks.synthetic import Arrays, Noise, Timing
from tilestream.device.discovery import Devices
from tilestream.engine.compositor import Compositor
from tilestream.engine.events import Stats
from tilestream.engine.threads import block_on
from tilestream.kernels.declarations import Parameter, StackKernel
from tilestream.model.grid import Grid, Shape, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array
from tilestream.model.variable import Variable
from tilestream.plan.mosaic.layers import GIVEN, Composite, Reducer
from tilestream.plan.mosaic.stacks import Piece, StackPlanner
from tilestream.products.run import Options, Setup

DATES, GAPS = 7, 0.3
SPEED_SHAPE, REPEATS = (CHUNK // 2, CHUNK), 3


class StackTrial:
    """Inputs are (date, y, x), a day apart."""

    def __init__(self, kernel: StackKernel, given: Mapping[str, Any], device: Devices) -> None:
        self.kernel, self.device, self._stats = kernel, device, Stats()
        self.parameters = {p.name: given.get(p.name, p.default) for p in kernel.parameters}
        for item in kernel.parameters:
            if isinstance(item, Parameter) and item.many:
                self.parameters[item.name] = list(range(*map(int, kernel.inputs[0].typical)))
            elif self.parameters[item.name] is None:
                raise Unset(kernel, item.name)

    def inputs(self, shape: Shape) -> Arrays:
        noise, arrays = Noise(shape), {}
        gaps = noise.line(0, 1, DATES) < GAPS
        gaps[:, 0] = True
        for item in (each for each in self.kernel.inputs if each.name not in GIVEN[1:]):
            lines = noise.line(*item.typical, DATES).astype("f4")
            lines = np.where(gaps, np.nan, np.floor(lines) if item.whole else lines)
            arrays[item.name] = noise.spread(lines)
        return arrays

    def arguments(self, inputs: Arrays, shape: Shape) -> dict[str, Any]:
        """Those of the kernel's reference."""
        found = {name: values.astype("f8") for name, values in inputs.items()}
        if any(item.name == "time" for item in self.kernel.inputs):
            days = np.arange(DATES)[:, None, None]
            found["time"] = np.where(np.isnan(inputs["value"]), np.nan, days)
        return found | self.parameters

    def results(self, shape: Shape, **options: Any) -> Arrays:
        return self.run(self.inputs(shape), shape, **options)

    def timing(self) -> Timing:
        """A pixel is all its dates."""
        rates = []
        for _ in range(1 + REPEATS):
            self.results(SPEED_SHAPE, threads=1)
            rates.append(self._stats.pixels / self._stats.device_seconds)
        moved = self._stats.bytes_to_device + self._stats.bytes_from_device
        return Timing(rates[1:], moved / self._stats.pixels)

    def run(self, inputs: Arrays, shape: Shape, **options: Any) -> Arrays:
        setup = Setup(Options(device=self.device, **options))
        dates, grid = len(inputs["value"]), Grid(None, (1, 0, 0, 0, 1, 0), shape)
        coded = {"flag_values": self.parameters["code"]} if "code" in self.parameters else {}
        variables = [Variable(name=name, attributes={}, stored=name == "value") for name in inputs]
        variables[0] = variables[0].model_copy(update={"attributes": coded})
        reducers = [Reducer(o.name, self.kernel, o, self.parameters) for o in self.kernel.outputs]
        composite = Composite(grid, variables, reducers, reducers[0], packed=False)
        self._layers = composite.results.layers
        self._results = {name: np.full((1, *shape), np.nan) for name in self._layers}

        def read(day: int, window: Window, out: Mapping[str, Array]) -> None:
            for name, plane in out.items():
                values = inputs[name][day][window.slices]
                fill = composite.inputs.layers[name].fill
                plane[...] = np.where(np.isnan(values), fill, values)

        pieces = [
            Piece(str(day), grid.window, day, None, partial(read, day)) for day in range(dates)
        ]
        scheduler = setup.scheduler(setup.context, remote=False)
        planner = StackPlanner(composite, setup.limits, setup.context.by_rows)
        compositor = Compositor(scheduler, composite, setup.options.tile, self, lambda _: None)

        async def run() -> None:
            async with scheduler.running():
                for stack in planner.stacks(0, grid.window, pieces):
                    await compositor.start(stack)

        block_on(run)
        self._stats = scheduler.stats
        return {o.name: self._results[f"value_{o.name}"] for o in self.kernel.outputs}

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        for name, part in (values or {}).items():
            self._results[name][0][window.slices] = np.where(
                part == self._layers[name].fill, np.nan, part
            )
