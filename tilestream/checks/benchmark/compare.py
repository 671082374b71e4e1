"""Compares the benchmarks of several devices or machines: regressions, and a chart."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tilestream.checks.benchmark.results import DeviceResults, Measurement, Results
from tilestream.model.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SOFTWARE = "tilestream"  # a chart names it in its metadata, and may then be replaced
_MARKERS = "osD^v"


class Column(NamedTuple):
    """One column of a comparison: the results of one device, from one of the compared files."""

    label: str
    device: DeviceResults
    file_index: int

    @property
    def measured(self) -> dict[str, Measurement]:
        """The device's measurements, by the name of their test case."""
        return {measurement.name: measurement for measurement in self.device.measurements}


def columns(files: Sequence[tuple[str, Results]]) -> list[Column]:
    """Return a column for each device in each file. `files` has each one's name and content."""
    compared = []
    for file_index, (file_name, results) in enumerate(files):
        for device in results.devices:
            label = f"{file_name}: {device.name}" if len(files) > 1 else device.name
            compared.append(Column(label, device, file_index))
    return compared


def case_names(compared: Sequence[Column]) -> list[str]:
    """Return the name of every test case that any column has, in order of first appearance."""
    return list(dict.fromkeys(name for column in compared for name in column.measured))


def regressions(compared: Sequence[Column], tolerance: float) -> Iterator[str]:
    """Yield a message for each test case that has become slower, or has stopped passing.

    A column's baseline is the first file with the same device, since being slower than another
    device is no regression. `tolerance` is the share of the speed that may be lost. A failed
    check in the last file is reported even without a baseline.
    """
    baselines: dict[tuple[str, int], Column] = {}
    for column in compared:
        baseline = baselines.setdefault((column.device.name, column.device.compute_units), column)
        earlier = baseline.measured if baseline.file_index != column.file_index else {}
        is_last_file = column.file_index == compared[-1].file_index

        for name, new in column.measured.items():
            old = earlier.get(name)
            is_no_longer_timed = old is not None and bool(old.mpx_per_s) and not new.mpx_per_s
            if is_no_longer_timed or (is_last_file and new.check == "failed"):
                yield f"{column.label}: {name} {new.check} its check: {new.detail}"
            elif old is not None and old.mpx_per_s and new.mpx_per_s:
                loss = 1 - new.mpx_per_s / old.mpx_per_s
                # Noisy timings widen the tolerance, but by no more than itself.
                mean_spread = ((old.spread or 0) + (new.spread or 0)) / 2
                if loss > tolerance + min(mean_spread, tolerance):
                    yield f"{column.label}: {name} is {loss:.0%} slower than in {baseline.label}"


def check_chart_path(path: Path) -> None:
    """Refuse a chart's path, before any work, unless it is a new PNG or an earlier chart."""
    from tilestream.io.storage.locations import report_file

    if path.suffix.lower() != ".png":
        raise InputError(f"--chart {path} must be a .png file")
    report_file("--chart", path, b"Software\0" + SOFTWARE.encode())


def draw_chart(compared: Sequence[Column], path: Path) -> None:
    """Draw each test case's speed and, if any device has a sweep, speed against a scene's size."""
    from matplotlib.figure import Figure

    names = case_names(compared)
    has_sweep = any(column.device.sweep for column in compared)
    heights = [0.8 + 0.17 * len(names)]  # inches
    if has_sweep:
        heights.append(2.4)
    figure = Figure((8, sum(heights) + 0.4 + 0.2 * len(compared)), layout="constrained")
    panels = figure.subplots(len(heights), squeeze=False, height_ratios=heights).ravel()

    _draw_speeds(panels[0], compared, names)
    if has_sweep:
        _draw_sweeps(panels[1], compared)
    for axes in panels:
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": SOFTWARE})


def _draw_speeds(axes: "Axes", compared: Sequence[Column], names: Sequence[str]) -> None:
    """Draw a row for each test case, with each column's speed and its interquartile range."""
    for index, column in enumerate(compared):
        rows = []
        speeds = []
        errors = []
        for name, measurement in column.measured.items():
            if measurement.mpx_per_s:
                rows.append(names.index(name))
                speeds.append(measurement.mpx_per_s)
                errors.append(measurement.mpx_per_s * min(measurement.spread or 0, 1) / 2)
        label = f" {_literal(column.label)}"  # a legend skips a label that starts with "_"
        axes.errorbar(speeds, rows, xerr=errors, linestyle="", label=label, **_style(index))
    axes.set_yticks(range(len(names)), [_literal(name) for name in names], fontsize=8)
    axes.set(xscale="log", xlabel="Mpx/s in the kernels", ylim=(len(names) - 0.3, -0.7))


def _draw_sweeps(axes: "Axes", compared: Sequence[Column]) -> None:
    """Draw the speed of a whole run against the size of the scene, as a line for each column."""
    for index, column in enumerate(compared):
        millions = [size.pixels / 1e6 for size in column.device.sweep]
        speeds = [size.whole_mpx_per_s for size in column.device.sweep]
        axes.plot(millions, speeds, **_style(index))
    axes.set(xscale="log", xlabel="Million pixels", ylabel="lst in memory, Mpx/s")
    axes.set_ylim(bottom=0)


def _style(column_index: int) -> dict[str, Any]:
    """Return the colour and the marker of a column."""
    marker = _MARKERS[column_index % len(_MARKERS)]
    return {"color": f"C{column_index}", "marker": marker, "markersize": 4}


def _literal(text: str) -> str:
    """Escape the dollar signs that Matplotlib would take for mathematics."""
    return text.replace("$", r"\$")
