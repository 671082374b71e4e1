"""This module writes the OpenCL C that evaluates the nodes of a launch, by calling their kernels.

Nodes that do not depend on one another share a loop over the run. For NDVI there are two loops:

    TS_EACH_PIXEL {
        uint found = 0;
        float value = ts_unpack(counts[start + x + i], by, &found);
        flags[i] |= found;
        absent[i] &= found;
        red[i] = value;
        ...                                     // and the same for nir
    }
    TS_EACH_PIXEL {
        float result = NAN;
        result = ndvi(red[i], nir[i]);
        index[i] = ts_within(result, -1.0f, 1.0f, &flags[i]);
    }
"""

from collections.abc import Mapping, Sequence

from tilestream.kernels.declarations import Output, Parameter, Table, Total
from tilestream.kernels.signature import BAND_COUNT_ARGUMENT
from tilestream.plan.codegen.builder import KernelBuilder, c_float
from tilestream.plan.codegen.class_areas import ClassAreas, land_cover_of, write_class_areas
from tilestream.plan.codegen.constants import TableValues
from tilestream.plan.codegen.unpack import COLUMN, ROW, Unpacker
from tilestream.plan.graph import (
    Call,
    Constant,
    FlagTest,
    Graph,
    Node,
    Position,
    Read,
    Result,
    calls_in,
    number_of,
    same_launch_arguments,
)
from tilestream.plan.schedule.launches import InputKey, Launch, Pass
from tilestream.plan.schedule.tile_inputs import raster_accesses


class Evaluator:
    """The writer of the code that finds the values and flags of a launch's pixels.

    Creating one writes the launch's first loop, which reads the QA band. That loop also sets the C
    variable `clear` if any pixel of the run is not masked. `evaluate` writes the further loops.

    Attributes
    ----------
    values
        The C expression of each node that has been evaluated.
    mask
        The C expression of the flags that mask a pixel in this pass.
    qa
        The C expression of the flags that the QA band raises at the pixel.
    flags
        The C variable that collects those and every other flag of the pixel.
    """

    def __init__(self, code: KernelBuilder, graph: Graph, scene_pass: Pass, launch: Launch) -> None:
        self.code = code
        self.values: dict[Node, str] = {}
        self._graph = graph
        self._pass = scene_pass
        self._launch = launch
        self._class_areas: dict[Call, ClassAreas] = {}
        self._unpacker = Unpacker(code, graph.grid, scene_pass)
        self._fill_bands = _fill_bands(scene_pass, launch)
        self.mask = code.int_constant("mask", scene_pass.mask, "uint")

        code.line("int clear = 0;")
        with code.pixel_loop():
            # The height comes first, since it displaces the QA band too.
            height_flags = self._read_height()
            qa_flags = "0"
            if scene_pass.qa and launch.needs_qa:
                qa_flags = self._unpacker.decode_qa(scene_pass.qa)
            self.qa = code.per_pixel("qa", qa_flags, "uint")
            self.flags = code.per_pixel("flags", f"{self.qa} | {height_flags}", "uint")
            # Any of these bands that is not missing at the pixel clears this again.
            absent = "TS_MISSING_INPUT" if self._fill_bands else "0"
            self._absent = code.per_pixel("absent", absent, "uint")
            code.line(f"clear |= !({self.is_masked});")

    @property
    def is_masked(self) -> str:
        """The C expression, without parentheses, that is not 0 if the QA band masks the pixel."""
        return f"{self.qa} & {self.mask}"

    def flag_bit(self, flag: str) -> int:
        """Return the value of a flag's bit in `quality`."""
        return 1 << self._graph.flags.index(flag)

    def final_flags(self) -> str:
        """Declare a variable with the pixel's flags as they stand once all nodes are evaluated.

        A pixel that the QA band masks has only that band's flags. One that is missing in all the
        scene's bands is only fill.
        """
        computed = f"{self._absent} ? TS_FILL : {self.flags}"
        return self.code.local("flags", f"{self.is_masked} ? {self.qa} : {computed}", "uint")

    def _read_height(self) -> str:
        """Read the pixel's height if a raster is displaced by it, and return that read's flags."""
        for access in raster_accesses(self._graph.grid, self._pass, self._launch):
            if access.read.relief:
                return self._unpacker.read_height(access.read.relief)
        return "0"

    def evaluate(self) -> None:
        """Write the loops that evaluate every node of the launch, one loop for each level.

        A node's level is the length of the longest chain of reads and calls that must precede it.
        """
        levels: dict[Node, int] = {}
        for node in self._launch.nodes:
            if isinstance(node, Constant):
                if isinstance(node.value, float):  # a table is passed where a kernel takes it
                    self.values[node] = self.code.float_constant("constant", node.value)
            elif isinstance(node, FlagTest):
                self.values[node] = f"({self.qa} & {self.flag_bit(node.flag)} ? 1.0f : 0.0f)"
            elif isinstance(node, Position):
                self.values[node] = f"(float)({ROW if node.axis == 'row' else COLUMN})"
            elif isinstance(node, Read):
                levels[node] = 0
            else:  # the result of a call
                arguments = same_launch_arguments(node.call)
                below = [levels[argument] for argument in arguments if argument in levels]
                levels[node] = max(below, default=-1) + 1

        for level in sorted(set(levels.values())):
            self._evaluate_level([node for node in levels if levels[node] == level])

    def _evaluate_level(self, nodes: Sequence[Node]) -> None:
        """Write the loop for reads and results that do not depend on one another."""
        gathers = [call for call in calls_in(nodes) if call.taken_as("raster")]
        with self.code.pixel_loop():
            for node in nodes:
                if isinstance(node, Read):
                    self._evaluate_read(node)
                    continue
                assert isinstance(node, Result)
                # One call gives all its results at once, so a later one has its value already.
                if node not in self.values and node.call not in gathers:
                    self._evaluate_call(node.call)

        # A gather gets a loop of its own, since its walk over cells would keep the rest scalar too.
        for call in gathers:
            self._find_class_areas(call)
            with self.code.pixel_loop():
                self._evaluate_call(call)

    def _find_class_areas(self, call: Call) -> None:
        """Write the first half of `weighted_classes` for the whole run, if this is such a call."""
        land_cover = land_cover_of(call)
        if not land_cover:
            return
        legend = self._argument(call, "legend", "table")
        is_wanted = f"!({self.is_masked})" if self._launch.is_final else "1"
        tile_input = self._pass.tile_inputs[InputKey(land_cover, is_gathered=True)]
        self._class_areas[call] = write_class_areas(self.code, tile_input, legend, is_wanted)

    def _evaluate_read(self, read: Read) -> None:
        """Unpack a raster's value, and add the flags of that to the pixel's."""
        value, flags = self._unpacker.unpack(read)
        if not read.saved:  # the flags of a saved value were saved along with it
            self.code.line(f"{self.flags} |= {flags};")
        if read in self._fill_bands:
            self.code.line(f"{self._absent} &= {flags};")
        # The final launch masks its outputs. Any other must mask its inputs.
        if read.is_scene_band and not self._launch.is_final:
            value = f"({self.qa} | {flags}) & {self.mask} ? NAN : {value}"
        self.values[read] = self.code.per_pixel(read.name, value)

    def _evaluate_call(self, call: Call) -> None:
        """Evaluate all the results of a call that the launch needs.

        A result outside its declared range becomes NaN, and raises `out_of_range`. The results of a
        reduction come from an earlier pass, through the constant buffer.
        """
        variables = {} if call.reduces else self.write_call(call)
        for node in self._launch.nodes:
            if not (isinstance(node, Result) and node.call is call):
                continue
            output = node.output
            if call.reduces:
                value = self.code.float_constant(output.name, node)
            elif output.many:
                value = f"{variables[output.name]}[{node.index}]"
            else:
                value = variables[output.name]
            low, high = map(c_float, output.range) if output.range else ("-FLT_MAX", "FLT_MAX")
            checked = f"ts_within({value}, {low}, {high}, &{self.flags})"
            self.values[node] = self.code.per_pixel(output.name, checked)

    def write_call(self, call: Call) -> dict[str, str]:
        """Write the call of a kernel's C function, and add the flags that it raises to the pixel's.

        Returns the C variables that hold what the function gives, by their declared names: its
        outputs and flags, or for a reduce kernel its terms and its bin.
        """
        code = self.code
        variables = {}
        arguments = []
        rasters = []
        for name, ctype in call.signature.arguments.items():
            if name in call.arguments:  # an input or a parameter
                argument = self._argument(call, name, ctype)
                if ctype == "raster":
                    rasters.append(argument)
            elif name == BAND_COUNT_ARGUMENT:
                argument = str(call.bands)
            elif _gives_array(call, name):  # a result for each band, which the function fills in
                unset = ["NAN" for _ in range(max(call.bands, 1))]
                variables[name] = code.local_array(name, "float", unset)
                argument = variables[name]
            else:  # a single result, which the function sets through a pointer
                initial = "NAN" if ctype == "float*" else "0"
                variables[name] = code.local(name, initial, ctype.removesuffix("*"))
                argument = f"&{variables[name]}"
            arguments.append(argument)

        function = call.kernel.name
        guard = ""
        if call in self._class_areas:  # only the kernel's second half is left to call
            function = self._class_areas[call].function
            arguments = self._class_areas[call].arguments + arguments
        elif rasters and self._launch.is_final:
            # A gather is expensive, so it is skipped where its result would be masked anyway.
            guard = f"if (!({self.is_masked})) "

        statement = f"{function}({', '.join(arguments)});"
        returned = call.signature.returned
        if returned:
            variables[returned] = code.local(returned, "NAN")
            statement = f"{variables[returned]} = {statement}"
        code.line(guard + statement)
        self._raise_flags(call, variables, rasters)
        return variables

    def _raise_flags(
        self, call: Call, variables: Mapping[str, str], rasters: Sequence[str]
    ) -> None:
        """Add a kernel's own flags, and those of its rasters where a gather has no result."""
        for flag in call.kernel.flags:
            bit = self.flag_bit(flag.name)
            self.code.line(f"{self.flags} |= {variables[flag.name]} ? {bit} : 0;")
        for raster in rasters:
            output = call.kernel.outputs[0]
            result = f"{variables[output.name]}[0]" if output.many else variables[output.name]
            self.code.line(f"{self.flags} |= isnan({result}) ? ts_flags_at({raster}) : 0;")

    def _argument(self, call: Call, name: str, ctype: str) -> str:
        """Return the C expression to pass for one input or parameter of a kernel."""
        code = self.code
        nodes = call.arguments[name]
        node = nodes[0]
        parameter = next((item for item in call.kernel.parameters if item.name == name), None)

        if isinstance(parameter, Table):
            position = code.constants.add_table(_table_values(node))
            return code.uniform(name, f"ts_table_at(words, {position})", "table")

        number = number_of(node)
        # A static parameter is compiled in as a literal.
        if isinstance(parameter, Parameter) and parameter.static and number is not None:
            return str(int(number)) if ctype == "int" else c_float(number)

        if ctype == "raster":
            if call in self._class_areas:
                return code.local(name, self._class_areas[call].raster, "raster")
            assert isinstance(node, Read)
            return self._unpacker.place(node)

        if ctype == "window":
            return self._window(call, name, node)

        # An integer parameter is always a constant, and must not pass through a float.
        if ctype.startswith("int"):
            values = [code.int_constant(name, int(number_of(item) or 0)) for item in nodes]
        else:
            values = [self.values[item] for item in nodes]
        if ctype.endswith("*"):  # a value for each band
            return code.local_array(name, ctype.removesuffix("*"), values)
        return values[0]

    def _window(self, call: Call, name: str, node: Node) -> str:
        """Declare the `window` through which a kernel reads the values that a launch has kept.

        It has the pixel's element, the array's width, and the halo up, down, left and right:

            window red = {&kept[start + x + i], kept_at.s3, 2, 2, 2, 2};
        """
        code = self.code
        array = self._pass.kept[node]
        fields = [f"&{code.element(array)}", f"{code.buffer(array)}_at.s3"]
        for side in call.halo:
            fields.append(code.int_constant("halo", side) if call.halo_varies else str(side))
        return code.local(name, f"{{{', '.join(fields)}}}", "window")


def _fill_bands(scene_pass: Pass, launch: Launch) -> set[Read]:
    """Return the launch's reads of the bands that make a pixel fill if all of them are missing."""
    bands = scene_pass.fill_bands
    reads = {
        read for (read, _), tile_input in scene_pass.tile_inputs.items() if tile_input in bands
    }
    return reads.intersection(launch.nodes)


def _gives_array(call: Call, name: str) -> bool:
    """Return whether a kernel's output or total of this name has a value for each band."""
    results: Sequence[Output | Total] = call.totals if call.reduces else call.kernel.outputs
    return any(result.name == name and result.many for result in results)


def _table_values(node: Node) -> TableValues:
    """Return the numbers of a table that is a constant, or the statistic that will give them."""
    if isinstance(node, Result):
        return node
    assert isinstance(node, Constant) and isinstance(node.value, tuple)
    return node.value
