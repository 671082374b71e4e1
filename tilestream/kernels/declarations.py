"""The classes that declare a kernel. Built-in kernels and plugins use the same ones.

A kernel is one scalar OpenCL C function and a declaration of what it takes and gives. The
function's arguments are matched with the declaration by name, in any order. `Input`, `Parameter`,
`Table`, `Output`, `Flag`, `Total` and `State` each declare one argument, and the five subclasses
of `Kernel` declare the function. docs/kernels.md is the guide to writing one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from tilestream.model.errors import InputError
from tilestream.model.recipe import NAME

# An interval of values, as (lowest, highest).
Span = tuple[float, float]
# The steps that a packed output can span: those of int16, less the fill value and room for
# rounding.
PACKED_STEPS = 65532
# The most bins that a reduce kernel may have.
MAX_BINS = 1 << 20
# The first line of a program without plugins. On a CPU, such a program is compiled without the
# declarations of OpenCL's own functions, which take half the time of a build.
BUILT_IN_ONLY_MARKER = "// Only built-in kernels, which need no function that math.cl lacks."


@dataclass(frozen=True)
class Input:
    """A value that a kernel takes for each pixel: a band, a setting or another kernel's output.

    The C function takes it as a ``float``, which is NaN where the pixel has no value. A window
    kernel may take it as a ``window`` instead, and a gather kernel as a ``raster``.

    Parameters
    ----------
    name : str
        The name of the function's argument, in lower case. Unless a recipe says otherwise, the
        kernel gets the band, setting or output of the same name.
    units : str, optional
        The units that the function expects, such as ``"K"``, or ``"1"`` for a ratio. A setting in
        other units is converted, but another kernel's output in other units is refused. By default
        any units are accepted.
    typical : (float, float), default (0, 1)
        The span of the values that `check_kernel` and the benchmarks make up for this input. It
        does not limit real values.
    whole : bool, default False
        Whether the values are codes, such as classes. A raster of codes is resampled by the
        nearest cell, and is never interpolated.
    optional : bool, default False
        Whether the kernel may give results where this input is NaN. Otherwise `check_kernel`
        requires that NaN in gives NaN out.
    many : bool, default False
        Whether there is one value for each band of a group. The function then takes a
        ``float *``, and may take the number of bands as ``int bands``.

    Examples
    --------
    >>> from tilestream import Input
    >>> bt = Input("bt", units="K", typical=(290, 300))
    >>> landcover = Input("landcover", typical=(1, 11), whole=True)
    >>> spectrum = Input("spectrum", units="1", typical=(0.9, 0.98), many=True)
    """

    name: str
    _: KW_ONLY
    units: str | None = None
    typical: Span = (0.0, 1.0)
    whole: bool = False
    optional: bool = False
    many: bool = False


@dataclass(frozen=True)
class Parameter:
    """A number that a kernel takes, which is the same for the whole scene.

    Its value may come from the recipe, a setting, a coefficient set, a constant of the scene or of
    a band, or the output of a reduce kernel.

    Parameters
    ----------
    name : str
        The name of the function's argument, in lower case, and of the setting that gives it.
    default : float, optional
        The value to use if nothing gives one. Without a default, a value is required.
    type : {float, int}, default float
        The argument's type in C. An ``int`` parameter refuses a value with a fraction.
    units : str, optional
        The units that the function expects, such as ``"g/cm2"``.
    range : (float, float), optional
        The lowest and the highest value that are allowed. Any other is refused.
    description : str, optional
        What the parameter means, as ``tilestream kernels NAME`` shows it.
    static : bool, default False
        Whether the value is compiled into the program, so that loops over it can be unrolled.
        Each new value then costs a compilation.
    many : bool, default False
        Whether there is one value for each band of a group. The function then takes a pointer,
        and may take the number of bands as ``int bands``. It cannot be combined with `static`.

    Examples
    --------
    >>> from tilestream import Parameter
    >>> soil = Parameter("soil", 0.5, range=(0, 1), description="the soil adjustment")
    >>> radius = Parameter("radius", 2, type=int, range=(1, 10), static=True)
    """

    name: str
    default: float | None = None
    _: KW_ONLY
    type: type[float] | type[int] = float
    units: str | None = None
    range: Span | None = None
    description: str = ""
    static: bool = False
    many: bool = False


@dataclass(frozen=True)
class Table:
    """A list of numbers that a kernel takes, which is the same for the whole scene.

    It is listed among the kernel's `parameters`. The C function takes it as a ``table``, and
    reads it with ``lookup(t, i)``, which is NaN beyond ``t.size``.

    Parameters
    ----------
    name : str
        The name of the function's argument, in lower case, and of the setting that gives it.
    default : sequence of float or str, optional
        The list to use if nothing gives one, or a word for `load` to make it from. Without a
        default, a value is required.
    load : callable, optional
        A function that turns a user's word or file name into the list. Without it, a user gives
        the numbers themselves, as in ``--set breaks=0.2,0.5``.

    Examples
    --------
    >>> from tilestream import Table
    >>> breaks = Table("breaks", [0.2, 0.5])

    A table that users choose by a word, as in ``--set weights=steep``:

    >>> def load_weights(word):
    ...     return {"flat": [1, 1, 1], "steep": [1, 4, 16]}[word]
    >>> weights = Table("weights", "flat", load=load_weights)
    """

    name: str
    default: Sequence[float] | str | None = None
    _: KW_ONLY
    load: Callable[[str], Sequence[float]] | None = None


@dataclass(frozen=True)
class Output:
    """A result of a kernel, with what a product needs in order to store and describe it.

    The C function sets it through a ``float *``, except that one output may be its return value.
    The outputs of a reduce kernel come from its `finish` instead.

    Parameters
    ----------
    name : str
        The name of the function's argument, in lower case. Unless a recipe says otherwise, it is
        also the name by which users and other kernels ask for the result.
    units : str or None, default "1"
        The units of the result, or None to state none. A stack kernel's output without units has
        those of its input `value`.
    range : (float, float), optional
        The lowest and the highest valid value. A result outside it becomes no-data, and the pixel
        is flagged. An output with a range can be packed into 16 bits; one without is stored as
        float32.
    step : float, optional
        The resolution of the packed values. It needs a `range` of at most 65,532 steps. By
        default it is a round number that lets the range fit.
    description : str, optional
        What the result is. A product stores it as ``long_name``.
    standard_name : str, optional
        The quantity's standard name in the CF conventions.
    classes : sequence of str, optional
        For a result that is a class: the names of the values 1, 2, ..., each in one word.
    many : bool, default False
        Whether there is one result for each band of a group. The pointer is then to an array.
    table : bool, default False
        For a reduce kernel only: whether the result has a value for each bin. Later steps take it
        as a `Table`.

    Raises
    ------
    InputError
        If `range` is empty or infinite, if `step` has no range or is too fine for it, or if the
        name of a class is not one word.

    Examples
    --------
    >>> from tilestream import Output
    >>> lst = Output("lst", units="K", range=(150, 500), step=0.02)
    >>> cover = Output("cover", classes=["bare_soil", "grass", "forest"])
    """

    name: str
    _: KW_ONLY
    units: str | None = "1"
    range: Span | None = None
    step: float | None = None
    description: str = ""
    standard_name: str | None = None
    classes: Sequence[str] = ()
    many: bool = False
    table: bool = False

    def __post_init__(self) -> None:
        low, high = self.range or (0.0, 1.0)
        if not (low < high and math.isfinite(high - low)):
            raise InputError(f"output {self.name}: range must be finite, as (lowest, highest)")
        if self.step is not None and not (self.range and high - low <= self.step * PACKED_STEPS):
            raise InputError(f"output {self.name}: needs a range of at most {PACKED_STEPS} steps")
        # The CF conventions list the names of classes in one string, separated by blanks.
        if any(name.split() != [name] for name in self.classes):
            raise InputError(f"output {self.name}: name each class in one word, like bare_soil")


@dataclass(frozen=True)
class Flag:
    """A bit of the product's ``quality`` that a kernel may raise for a pixel.

    The C function takes it as a ``bool *``, which starts as false.

    Parameters
    ----------
    name : str
        The name of the function's argument, in lower case, and of the flag. Kernels that declare
        the same name raise the same bit. It may be a flag that every product has, such as
        ``outside_validity``; any other name gets a bit of its own.

    Examples
    --------
    For a function that sets ``*outside_validity = water_vapour > 6.0f;``:

    >>> from tilestream import Flag
    >>> flags = [Flag("outside_validity")]
    """

    name: str


@dataclass(frozen=True)
class Total:
    """A term that a reduce kernel gives for each pixel, and that is combined over the scene.

    The C function sets it through a ``float *``, except that one total may be its return value.
    Sums are taken in integers, so that they do not depend on how the scene is cut into tiles.

    Parameters
    ----------
    name : str
        The name of the function's argument, and the key under which `finish` gets the total. It
        cannot be ``count`` or ``bin``.
    combine : {"sum", "squares", "min", "max"}, default "sum"
        How the terms are combined: as their sum, the sum of their squares, the least or the
        greatest.
    bound : float or None, default 1
        For ``"sum"`` and ``"squares"``: the greatest size that a term may have. A run with terms
        that are too large fails. Each term is rounded to about ``bound / 2**30``, or to about
        ``bound / 2**16`` before it is squared. With None the total is exact, and slower.
    many : bool, default False
        Whether there is one term for each band of a group. The pointer is then to an array.

    Raises
    ------
    InputError
        If `combine` is none of the four, or `bound` is not between 1e-20 and 1e30.

    Examples
    --------
    >>> from tilestream import Total
    >>> highest = Total("highest", "max")
    >>> heat = Total("heat", "sum", bound=512)
    >>> heat.unit == 512 / 2**30
    True
    """

    name: str
    combine: Literal["sum", "squares", "min", "max"] = "sum"
    _: KW_ONLY
    bound: float | None = 1.0
    many: bool = False

    def __post_init__(self) -> None:
        if self.combine not in ("sum", "squares", "min", "max"):
            raise InputError(f"total {self.name}: combine must be sum, squares, min or max")
        if self.bound is not None and not 1e-20 < self.bound < 1e30:
            raise InputError(f"total {self.name}: needs a positive bound, or None")

    @property
    def unit(self) -> float:
        """The step that a term is rounded to. It is a power of two, so that scaling is exact."""
        bits = 16 if self.combine == "squares" else 30
        bound_exponent = math.ceil(math.log2(self.bound or 1))
        return 2.0 ** (bound_exponent - bits)


@dataclass(frozen=True)
class State:
    """A number for each pixel that a stack kernel carries from one observation to the next.

    The C function takes it as a ``float *``. It starts as NaN, keeps its value between calls, and
    is not stored in the mosaic.

    Parameters
    ----------
    name : str
        The name of the function's argument, in lower case.
    many : bool, default False
        Whether there is one number for each class of the variable that is reduced. The pointer is
        then to an array.

    Examples
    --------
    For a function that remembers the highest NDVI so far:

    >>> from tilestream import State
    >>> state = [State("highest_ndvi")]
    """

    name: str
    _: KW_ONLY
    many: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Kernel:
    """The declaration of one method, which is an OpenCL C function in a file.

    This is the base of the five kinds of kernel, and cannot be used by itself. `PixelKernel`, which
    adds no field to it, explains the fields. `kind` is "pixel", "window", "gather", "reduce" or
    "stack".
    """

    kind: ClassVar[str]

    name: str
    version: int
    source: Path
    inputs: Sequence[Input]
    outputs: Sequence[Output]
    parameters: Sequence[Parameter | Table] = ()
    flags: Sequence[Flag] = ()
    description: str = ""
    citation: str = ""
    coefficients: Path | None = None
    prepare: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    reference: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if type(self) is Kernel:
            raise InputError(f"kernel {self.name}: use PixelKernel or another kind, not Kernel")
        names = self._declared_names()
        for name in (self.name, *names):
            if not re.fullmatch(NAME, name):
                raise InputError(f"kernel {self.name}: {name!r} is not a lower-case identifier")
            if names.count(name) > 1:
                raise InputError(f"kernel {self.name}: {name!r} is declared twice")
        if not (self.inputs and self.outputs):
            raise InputError(f"kernel {self.name}: needs an input and an output")
        if self.kind != "reduce" and any(output.table for output in self.outputs):
            raise InputError(f"kernel {self.name}: only a reduce kernel can give a table")

    def _declared_names(self) -> list[str]:
        """Return the names in the kernel's lists, checking that each list holds the right class."""
        classes_by_field: dict[str, tuple[type, ...]] = {
            "inputs": (Input,),
            "outputs": (Output,),
            "parameters": (Parameter, Table),
            "flags": (Flag,),
        }
        if isinstance(self, StackKernel):
            classes_by_field["state"] = (State,)

        names = []
        for field, classes in classes_by_field.items():
            items = getattr(self, field)
            if not all(isinstance(item, classes) for item in items):
                expected = classes[0].__name__
                raise InputError(f"kernel {self.name}: {field} must be {expected} objects")
            names += [item.name for item in items]
        return names


@dataclass(frozen=True, kw_only=True, eq=False)
class PixelKernel(Kernel):
    """A kernel that computes each pixel's outputs from that pixel's inputs alone.

    The other kinds of kernel have these fields too. All are given by keyword.

    Parameters
    ----------
    name : str
        The name of the C function, in lower case. Recipes call the kernel by it.
    version : int
        A number that products and mosaics record. Raise it when the kernel's results change.
    source : pathlib.Path
        The file that holds the function. Several kernels may share one.
    inputs : sequence of Input
        The values that the kernel takes for each pixel; at least one.
    outputs : sequence of Output
        The kernel's results; at least one.
    parameters : sequence of Parameter or Table, optional
        The numbers and lists that are the same for the whole scene. The function may leave out
        those that only `prepare`, `halo`, `bins` or `finish` use.
    flags : sequence of Flag, optional
        The bits of ``quality`` that the kernel may raise.
    description : str, optional
        One line on what the kernel computes, as ``tilestream kernels`` lists it.
    citation : str, optional
        Where the method was published.
    coefficients : pathlib.Path, optional
        A TOML file with published sets of the parameters. The set that lists the scene's sensor
        is the default, and the setting ``NAME_coefficients`` picks another.
    prepare : callable, optional
        ``prepare(parameters)`` runs once on the host, in float64. It gets the parameters' values
        by name, and returns a mapping of values that the function gets in place of some of them.
        It is for coefficients that would lose their digits in float32, and for work that is the
        same for every pixel. The product's record and `reference` keep the original values.
    reference : callable, optional
        The same method in NumPy, which `check_kernel` compares the kernel with. It gets the inputs
        as float64 arrays and the parameters, all by keyword. It returns an array, or a mapping
        with an array for each output.

    Raises
    ------
    InputError
        If a name is not a lower-case identifier or is declared twice, if a list holds an object of
        the wrong class, or if the kernel lacks an input or an output. The C function is not read
        until the kernel is used or loaded as a plugin.

    Examples
    --------
    The soil-adjusted vegetation index, with this function in ``savi.cl``::

        float savi(float red, float nir, float soil) {
            return (1.0f + soil) * (nir - red) / (nir + red + soil);
        }

    >>> from pathlib import Path
    >>> from tilestream import Input, Output, Parameter, PixelKernel
    >>> savi = PixelKernel(
    ...     name="savi",
    ...     version=1,
    ...     source=Path("savi.cl"),
    ...     inputs=[Input("red"), Input("nir")],
    ...     parameters=[Parameter("soil", 0.5, range=(0, 1))],
    ...     outputs=[Output("savi", range=(-2, 2), step=1e-4)],
    ...     reference=lambda red, nir, soil: (1 + soil) * (nir - red) / (nir + red + soil),
    ... )
    """

    kind = "pixel"


@dataclass(frozen=True, kw_only=True, eq=False)
class GeneratedKernel(PixelKernel):
    """A pixel kernel whose function tilestream writes itself, for an expression.

    `code` is the text of the function. `source` only gives that text a name; it is not a file.
    """

    code: str


@dataclass(frozen=True, kw_only=True, eq=False)
class WindowKernel(Kernel):
    """A kernel that also reads the pixels around each pixel.

    The C function takes an input as a ``window`` to see its neighbours. ``neighbour(w, dx, dy)``
    is the value `dx` columns to the right and `dy` rows down, or NaN beyond the halo or the scene.

    Parameters
    ----------
    halo : int or callable
        How many pixels away the function may read, up to 32,000. ``halo(parameters)`` gets the
        parameters' values by name, as they are before `prepare`. It returns one number, or one
        each for up, down, left and right.
    name, version, source, inputs, outputs
        Required. See `PixelKernel`.
    parameters, flags, description, citation, coefficients, prepare, reference
        Optional. See `PixelKernel`.

    Raises
    ------
    InputError
        If the declaration is invalid; see `PixelKernel`.

    Examples
    --------
    The change of temperature from one column to the next, with this function in ``change.cl``::

        float change(window bt) {
            return 0.5f * (neighbour(bt, 1, 0) - neighbour(bt, -1, 0));
        }

    >>> from pathlib import Path
    >>> from tilestream import Input, Output, WindowKernel
    >>> change = WindowKernel(
    ...     name="change",
    ...     version=1,
    ...     source=Path("change.cl"),
    ...     halo=1,
    ...     inputs=[Input("bt", units="K", typical=(290, 300))],
    ...     outputs=[Output("change_per_column", units="K")],
    ... )
    """

    kind = "window"

    halo: int | Callable[[Mapping[str, Any]], int | Sequence[int]]


@dataclass(frozen=True, kw_only=True, eq=False)
class GatherKernel(Kernel):
    """A kernel that reads the cells of a raster which lies on another grid.

    The C function takes such an input as a ``raster``. Places on a raster ``r`` are in cells:

    - ``r.x`` and ``r.y`` are the pixel's centre.
    - ``r.x_col``, ``r.y_col``, ``r.x_row`` and ``r.y_row`` are the steps to the pixel in the next
      column and in the next row.
    - ``cell(r, col, row)`` is the value of a cell.
    - ``FOR_EACH_OVERLAP(r, col, row, area, {...})`` visits each cell under the pixel, with the area
      that they share.
    - ``FOR_EACH_VALUE(r, value, area, {...})`` visits each code under the pixel, and is faster.

    Parameters
    ----------
    reach : int, default 0
        How many cells the function may read beyond those that the pixel covers.
    name, version, source, inputs, outputs
        Required. See `PixelKernel`.
    parameters, flags, description, citation, coefficients, prepare, reference
        Optional. See `PixelKernel`. The `reference` also gets the pixels' centres, as `x` and
        `y`.

    Raises
    ------
    InputError
        If the declaration is invalid; see `PixelKernel`.

    Examples
    --------
    The height of the cell under the pixel's centre, with this function in ``height.cl``::

        float height_below(raster dem) {
            return cell(dem, (int)floor(dem.x), (int)floor(dem.y));
        }

    >>> from pathlib import Path
    >>> from tilestream import GatherKernel, Input, Output
    >>> height_below = GatherKernel(
    ...     name="height_below",
    ...     version=1,
    ...     source=Path("height.cl"),
    ...     inputs=[Input("dem", units="m", typical=(100, 130))],
    ...     outputs=[Output("height", units="m")],
    ... )
    """

    kind = "gather"

    reach: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class ReduceKernel(Kernel):
    """A kernel that computes statistics of the whole scene, in a pass of its own.

    The C function gives terms for each pixel in place of outputs. The terms are combined over the
    scene, and `finish` turns their totals into the outputs. Those are constants, which later steps
    may take as inputs or parameters. A pixel is left out if a term is NaN or its bin is out of
    range.

    Parameters
    ----------
    finish : callable
        ``finish(totals, parameters)`` runs on the host, and returns a mapping with the value of
        each output. It may add a text under ``"warning"``. `totals` maps each total's name to an
        array with a value for each bin, and ``"count"`` to the number of pixels in each bin. A
        `many` total has a row for each band. `parameters` has the values after `prepare`.
    totals : sequence of Total, optional
        The terms that the function gives. Without any, pixels are only counted.
    bins : int or callable, default 1
        How many separate sets of totals to keep, up to 2**20, as for a histogram or for zones.
        ``bins(parameters)`` gets the values after `prepare`. Unless `bins` is 1, the function
        takes an ``int *bin``, and sets it to the pixel's bin, counted from 0.
    unmasked : bool, default False
        Whether masked pixels, such as clouds, count too.
    name, version, source, inputs, outputs
        Required. See `PixelKernel`.
    parameters, description, citation, coefficients, prepare, reference
        Optional. See `PixelKernel`. A reduce kernel has no `flags`.

    Raises
    ------
    InputError
        If `bins` is out of range, a total is called ``count`` or ``bin``, the kernel has flags, or
        an output is both `many` and a `table`; see also `PixelKernel`.

    Examples
    --------
    The scene's mean NDVI, with this function in ``greenness.cl``::

        void greenness(float ndvi, float *sum) {
            *sum = ndvi;
        }

    >>> from pathlib import Path
    >>> from tilestream import Input, Output, ReduceKernel, Total
    >>> def mean_of(totals, parameters):
    ...     return {"mean_ndvi": totals["sum"][0] / totals["count"][0]}
    >>> greenness = ReduceKernel(
    ...     name="greenness",
    ...     version=1,
    ...     source=Path("greenness.cl"),
    ...     inputs=[Input("ndvi")],
    ...     totals=[Total("sum", bound=1)],
    ...     finish=mean_of,
    ...     outputs=[Output("mean_ndvi")],
    ... )
    """

    kind = "reduce"

    totals: Sequence[Total] = ()
    bins: int | Callable[[Mapping[str, Any]], int] = 1
    unmasked: bool = False
    finish: Callable[[Mapping[str, Any], Mapping[str, Any]], Mapping[str, Any]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.bins) or 1 <= self.bins <= MAX_BINS):
            raise InputError(f"kernel {self.name}: bins must be from 1 to {MAX_BINS}")
        if self.flags or any(output.many and output.table for output in self.outputs):
            raise InputError(f"kernel {self.name}: a reduce kernel has no flags, nor many tables")
        if any(total.name in ("count", "bin") for total in self.totals):
            raise InputError(f"kernel {self.name}: a total cannot be called count or bin")


@dataclass(frozen=True, kw_only=True, eq=False)
class StackKernel(Kernel):
    """A reducer of mosaics: a kernel that combines each pixel's observations along time.

    Users ask for it by the name of an output, as in ``--reduce warm_days``. Its first input is
    `value`, which stands for each output of the recipe in turn. The C function has one of two
    forms:

    - It takes ``float value``, and is called for each clear observation, in order of time. Its
      outputs and `state` are ``float *`` that start as NaN and keep their values between calls.
      Its other inputs may be `count` (the clear values so far, with this one), `time` (days into
      the period), and any output of the recipe. This form needs no memory for each date.
    - It takes ``series value`` as its only input, and is called once. ``ranked(value, i)`` is the
      observation of rank `i`, from the least at 0 to the greatest at ``value.size - 1``.

    Parameters
    ----------
    state : sequence of State, optional
        The numbers, besides the outputs, that the first form carries from one call to the next.
    bounded : sequence of str, optional
        The names of the outputs that lie between the least and the greatest value, as a mean does.
        They are stored with the same scale and type as the values.
    name, version, source, inputs, outputs
        Required. See `PixelKernel`. No input or output can be `many`.
    parameters, description, citation, reference
        Optional. See `PixelKernel`. Parameters are single numbers, and the `reference` gets arrays
        with time as their first axis. A stack kernel has no `flags` or `prepare`, and its
        `coefficients` are not used.

    Raises
    ------
    InputError
        If the first input is not `value`, the kernel has flags, `prepare` or `many` inputs or
        outputs, or a name in `bounded` is not an output; see also `PixelKernel`.

    Examples
    --------
    The number of warm days, with this function in ``warm.cl``::

        void warm(float value, float count, float threshold, float *warm_days) {
            *warm_days = (count > 1.0f ? *warm_days : 0.0f) + (value > threshold);
        }

    >>> from pathlib import Path
    >>> from tilestream import Input, Output, Parameter, StackKernel
    >>> warm = StackKernel(
    ...     name="warm",
    ...     version=1,
    ...     source=Path("warm.cl"),
    ...     inputs=[Input("value", typical=(280, 320)), Input("count")],
    ...     parameters=[Parameter("threshold", 300)],
    ...     outputs=[Output("warm_days")],
    ... )
    """

    kind = "stack"

    state: Sequence[State] = ()
    bounded: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inputs[0].name != "value":
            raise InputError(f"kernel {self.name}: the first input of a stack kernel is `value`")
        takes_bands = any(item.many for item in self.inputs)
        gives_bands = any(output.many for output in self.outputs)
        if self.flags or self.prepare or takes_bands or gives_bands:
            raise InputError(f"kernel {self.name}: a stack kernel has no flags, prepare or bands")
        undeclared = set(self.bounded) - {output.name for output in self.outputs}
        if undeclared:
            name = undeclared.pop()
            raise InputError(f"kernel {self.name}: {name} is bounded, but not an output")
