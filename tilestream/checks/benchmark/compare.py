"""Results of several devices or machines, side by side."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tilestream.checks.benchmark.results import DeviceResults, Measurement, Results
from tilestream.model.errors import InputError

SOFTWARE = "tilestream"


class Column(NamedTuple):
    label: str
    device: DeviceResults
    file: int

    @property
    def measured(self) -> dict[str, Measurement]:
        return {each.name: each for each in self.device.measurements}


def columns(files: Sequence[tuple[str, Results]]) -> list[Column]:
    return [
        Column(f"{label}: {device.name}" if files[1:] else device.name, device, number)
        for number, (label, results) in enumerate(files)
        for device in results.devices
    ]


def names_in(compared: Sequence[Column]) -> list[str]:
    return list(dict.fromkeys(name for column in compared for name in column.measured))


def regressions(compared: Sequence[Column], tolerance: float) -> Iterator[str]:
    """Against the first file with the same device. Another device is only different."""
    firsts: dict[tuple[str, int], Column] = {}
    for column in compared:
        first = firsts.setdefault((column.device.name, column.device.compute_units), column)
        for name, new in column.measured.items():
            old = first.measured.get(name)
            lost = first.file != column.file and old and old.mpx_per_s and not new.mpx_per_s
            if lost or (new.check == "failed" and column.file == compared[-1].file):
                yield f"{column.label}: {name} {new.check} its check: {new.detail}"
            elif first.file != column.file and old and old.mpx_per_s and new.mpx_per_s:
                loss, noise = (
                    1 - new.mpx_per_s / old.mpx_per_s,
                    (old.spread or 0) + (new.spread or 0),
                )
                if loss > tolerance + min(noise / 2, tolerance):
                    yield f"{column.label}: {name} is {loss:.0%} slower than in {first.label}"


def check_chart(path: Path) -> None:
    from tilestream.io.storage.locations import report_file

    if path.suffix.lower() != ".png":
        raise InputError(f"--chart {path} must be a .png file")
    report_file("--chart", path, b"Software\0" + SOFTWARE.encode())


def draw(compared: Sequence[Column], path: Path) -> None:
    from matplotlib.figure import Figure

    names, swept = names_in(compared), any(column.device.sweep for column in compared)
    heights = [0.8 + 0.17 * len(names), *[2.4] * swept]
    figure = Figure((8, sum(heights) + 0.4 + 0.2 * len(compared)), layout="constrained")
    rates, *sizes = figure.subplots(len(heights), squeeze=False, height_ratios=heights).ravel()
    for number, column in enumerate(compared):
        found = [m for m in column.measured.values() if m.mpx_per_s]
        speeds = [m.mpx_per_s or 0 for m in found]
        style = {"color": f"C{number}", "marker": "osD^v"[number % 5], "markersize": 4}
        errors = [speed * min(m.spread or 0, 1) / 2 for speed, m in zip(speeds, found, strict=True)]
        places, label = [names.index(m.name) for m in found], column.label.replace("$", r"\$")
        rates.errorbar(speeds, places, xerr=errors, linestyle="", label=f" {label}", **style)
        for axes in sizes:
            millions = [size.pixels / 1e6 for size in column.device.sweep]
            axes.plot(millions, [size.whole_mpx_per_s for size in column.device.sweep], **style)
    rates.set_yticks(range(len(names)), [name.replace("$", r"\$") for name in names], fontsize=8)
    rates.set(xscale="log", xlabel="Mpx/s in the kernels", ylim=(len(names) - 0.3, -0.7))
    for axes in sizes:
        axes.set(xscale="log", xlabel="Million pixels", ylabel="lst in memory, Mpx/s")
        axes.set_ylim(bottom=0)
    for axes in (rates, *sizes):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": SOFTWARE})
