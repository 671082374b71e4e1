"""The test case of a stack kernel, whose synthetic dates go through the compositor in memory."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tilestream.checks.kernel import MissingParameterError
from tilestream.checks.synthetic import Arrays, Noise, Timing
from tilestream.device.discovery import Devices
from tilestream.engine.compositor import Compositor
from tilestream.engine.events import Stats
from tilestream.engine.threads import block_on
from tilestream.kernels.declarations import Parameter, StackKernel
from tilestream.model.grid import Grid, Shape, Window
from tilestream.model.layer import CHUNK, Layer
from tilestream.model.scene import Array
from tilestream.model.variable import Variable
from tilestream.plan.mosaic.layers import STANDARD_INPUTS, Composite, Reducer
from tilestream.plan.mosaic.stacks import Piece, StackPlanner
from tilestream.products.options import Options
from tilestream.products.run import Setup

DATES = 7
GAP_SHARE = 0.3  # of the values, which are no-data as if under cloud
SPEED_SHAPE = (CHUNK // 2, CHUNK)
REPEATS = 3  # timed runs, after one to warm up


class StackCase:
    """One stack kernel, with synthetic observations and a value for each of its parameters.

    Inputs are arrays of (date, y, x) by name, with the dates a day apart. Results are (1, y, x).
    """

    def __init__(self, kernel: StackKernel, parameters: Mapping[str, Any], device: Devices) -> None:
        self.kernel = kernel
        self.device = device
        self.parameters: dict[str, Any] = {}
        for item in kernel.parameters:
            value = parameters.get(item.name, item.default)
            if isinstance(item, Parameter) and item.many:
                # It lists the codes of the classes, which are the whole numbers that `value` has.
                low, high = kernel.inputs[0].typical
                value = list(range(int(low), int(high)))
            elif value is None:
                raise MissingParameterError(kernel, item.name)
            self.parameters[item.name] = value

    def inputs(self, shape: Shape) -> Arrays:
        """Return random values within each input's typical span, with the same gaps in all."""
        noise = Noise(shape)
        is_gap = noise.line(0, 1, DATES) < GAP_SHARE
        is_gap[:, 0] = True  # one pixel is never observed

        arrays = {}
        for item in self.kernel.inputs:
            if item.name in STANDARD_INPUTS and item.name != "value":
                continue  # the compositor supplies `count` and `time`
            lines = noise.line(*item.typical, DATES).astype("f4")
            if item.whole:
                lines = np.floor(lines)
            arrays[item.name] = noise.spread(np.where(is_gap, np.nan, lines))
        return arrays

    def reference_arguments(self, inputs: Arrays, shape: Shape) -> dict[str, Any]:
        """Return the keyword arguments for the kernel's `reference`, with arrays in float64."""
        arguments = {name: values.astype("f8") for name, values in inputs.items()}
        if any(item.name == "time" for item in self.kernel.inputs):
            days = np.arange(DATES)[:, None, None]
            arguments["time"] = np.where(np.isnan(inputs["value"]), np.nan, days)
        return arguments | self.parameters

    def run(self, inputs: Arrays, shape: Shape, **options: Any) -> Arrays:
        """Run the kernel and return its outputs. `options` are those of `Options`."""
        results, _ = self._run_with_stats(inputs, shape, **options)
        return results

    def results(self, shape: Shape, **options: Any) -> Arrays:
        """Run the kernel on its synthetic input, and return its outputs."""
        return self.run(self.inputs(shape), shape, **options)

    def timing(self) -> Timing:
        """Measure the kernel's speed, counting a pixel with all its dates as one."""
        rates = []
        for _ in range(1 + REPEATS):
            _, stats = self._run_with_stats(self.inputs(SPEED_SHAPE), SPEED_SHAPE, threads=1)
            rates.append(stats.pixels / stats.device_seconds)
        transferred = stats.bytes_to_device + stats.bytes_from_device
        return Timing(rates[1:], transferred / stats.pixels)

    def _run_with_stats(self, inputs: Arrays, shape: Shape, **options: Any) -> tuple[Arrays, Stats]:
        """Composite the dates as one period of a mosaic, each as one observation."""
        setup = Setup(Options(device=self.device, **options))
        grid = Grid(crs=None, transform=(1, 0, 0, 0, 1, 0), shape=shape)
        composite = self._composite(grid, inputs)
        sink = _CompositeArrays(composite.results.layers, shape)

        def read(day: int, window: Window, out: Mapping[str, Array]) -> None:
            """Fill `out` with a window of one date, as an observation would store it."""
            for name, array in out.items():
                values = inputs[name][day][window.slices]
                fill = composite.inputs.layers[name].fill
                array[...] = np.where(np.isnan(values), fill, values)

        # A piece is one observation's part of a stack. Here each covers the whole grid.
        pieces = [
            Piece(str(day), grid.window, time=day, overpass=None, read=partial(read, day))
            for day in range(len(inputs["value"]))
        ]
        scheduler = setup.scheduler(setup.context, remote=False)
        planner = StackPlanner(composite, setup.limits, setup.context.by_rows)
        compositor = Compositor(scheduler, composite, setup.options.tile, sink, lambda _: None)

        async def run_stacks() -> None:
            step = 0  # the only period
            async with scheduler.running():
                for stack in planner.stacks(step, grid.window, pieces):
                    await compositor.start(stack)

        block_on(run_stacks)
        results = {item.name: sink.arrays[f"value_{item.name}"] for item in self.kernel.outputs}
        return results, scheduler.stats

    def _composite(self, grid: Grid, inputs: Arrays) -> Composite:
        """Return a composite that reduces the variable `value` to each of the kernel's outputs."""
        variables = []
        for name in inputs:
            attributes = {}
            if name == "value" and "code" in self.parameters:
                attributes["flag_values"] = self.parameters["code"]
            variables.append(Variable(name=name, attributes=attributes, stored=name == "value"))
        reducers = [
            Reducer(output.name, self.kernel, output, self.parameters)
            for output in self.kernel.outputs
        ]
        return Composite(grid, variables, reducers, mode=reducers[0], packed=False)


class _CompositeArrays:
    """A sink for the compositor that keeps each layer in `arrays`, with NaN for no-data."""

    def __init__(self, layers: Mapping[str, Layer], shape: Shape) -> None:
        self._layers = layers
        self.arrays = {name: np.full((1, *shape), np.nan) for name in layers}

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        """Copy a window's values. None means that all are no-data."""
        if values is None:
            return
        for name, part in values.items():
            is_fill = part == self._layers[name].fill
            self.arrays[name][0][window.slices] = np.where(is_fill, np.nan, part)
