"""One variable's statistics in each zone: a small recipe, on the engine that runs all recipes."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilestream.engine.events import Progress, Stats, add_stats
from tilestream.engine.threads import block_on
from tilestream.model.errors import InputError
from tilestream.model.recipe import Expression, Recipe, RecipeInput, Step
from tilestream.model.scene import Array, Band, Scene
from tilestream.products.options import Options
from tilestream.products.run import prepare
from tilestream.zonal.codes import Codes, classes_of, discover, numbered

MOST_CLASSES = 256
STATISTICS = ("count", "mean", "min", "max", "std")
Classes = Sequence[float] | str | None  # breaks, or "codes"


@dataclass(frozen=True)
class Subject:
    """A raster of values, of classes, or of values that `breaks` put into classes."""

    name: str
    band: Band
    qa: Band | None = None
    classes: Codes | None = None
    breaks: Sequence[float] = ()

    @classmethod
    def of(cls, name: str, band: Band, qa: Band | None, classes: Classes) -> "Subject":
        if "flag_masks" in band.cf_attributes or band.flag_scheme:
            raise InputError(f"{name} holds flags, which have no statistics")
        codes = classes_of(band)
        if not codes and isinstance(classes, str):
            codes = numbered(band, discover(band, band.grid))
        if codes and len(codes.bins) > MOST_CLASSES:
            raise InputError(f"{name} has {len(codes.bins)} classes; the limit is {MOST_CLASSES}")
        return cls(
            name, band, qa, codes, () if codes or isinstance(classes, str) else classes or ()
        )

    @property
    def packing(self) -> tuple[float, float] | None:
        """Scale and offset, if the values are counts of up to 16 bits: those are totalled."""
        band, dtype = self.band, self.band.raster.dtype
        small = dtype.kind in "iu" and dtype.itemsize <= 2 and band.scale > 0
        return (float(band.scale), float(band.offset)) if small else None

    @property
    def class_names(self) -> list[str]:
        if self.classes:
            return list(self.classes.names)
        ends = [f"{end:g}" for end in self.breaks]
        between = map("{}_to_{}".format, ends, ends[1:])
        return [f"below_{ends[0]}", *between, f"from_{ends[-1]}"] if ends else []

    @property
    def bins(self) -> Array:
        return self.classes.bins if self.classes else np.arange(len(self.class_names))

    @property
    def size(self) -> int:
        return self.classes.size if self.classes else len(self.class_names)


def checked_classes(given: Classes) -> Classes:
    if given is None or (isinstance(given, str) and given.strip().lower() == "codes"):
        return given
    try:
        breaks = list(map(float, given.split(",") if isinstance(given, str) else given))
    except (ValueError, TypeError):
        breaks = []
    sound = all(map(math.isfinite, breaks)) and breaks == sorted(set(breaks))
    if not (sound and 0 < len(breaks) < MOST_CLASSES):
        raise InputError(
            f"classes={given} must be `codes`, or up to {MOST_CLASSES - 1} rising breaks"
        )
    return breaks


def job_of(subject: Subject, zones: Codes, like: Scene) -> tuple[Scene, dict[str, Any]]:
    """A scene and the options of a run, whose outputs are the zones painted with their figures."""
    steps: list[Step] = []
    painted: dict[str, Expression] = {}
    counted: dict[str, Any] = {"zones": zones.size}
    band, (scale, offset) = subject.band, subject.packing or (1, 0)

    def paint(name: str, table: str, place: str, formula: str = "{}", **about: Any) -> None:
        takes: dict[str, Any] = {"zone": place, "values": table}
        steps.append(Step(kernel="paint", takes=takes, gives={"painted": f"of_{name}"}))
        painted[name] = Expression(formula=formula.format(f"of_{name}"), **about)

    if not subject.classes:
        kernel = "zone_count_statistics" if subject.packing else "zone_statistics"
        steps.append(Step(kernel=kernel, takes=counted, gives={"mean": "zone_mean"}))
        about = {"units": band.units, "description": f"the zone's mean {subject.name}"}
        paint("mean", "zone_mean", "zone", f"{{}} * {scale!r} + {offset!r}", **about)
        band = replace(band, scale=1.0, offset=0.0) if subject.packing else band
    places: dict[str, str] = {}
    if subject.size:
        if subject.breaks:
            # A count that was packed from a break reaches it, however the division rounds.
            ends = [(end - offset) / scale - 0.01 * bool(subject.packing) for end in subject.breaks]
            steps.append(Step(kernel="classify", takes={"breaks": ends}))
        takes = {"kind": "kind" if subject.breaks else "value", "classes": subject.size, **counted}
        steps.append(Step(kernel="class_counts", takes=takes))
        for n, name in enumerate(subject.class_names):
            places[f"place_{n}"] = f"zone * {subject.size} + {subject.bins[n]}"
            paint(f"share_{n}", "shares", f"place_{n}", units="%", description=f"share of {name}")
    recipe = Recipe.model_construct(
        format=1,
        name="zones",
        outputs=list(painted),
        mask=["cloud", "shadow"] if subject.qa else [],
        inputs={"zone": RecipeInput(resampling="nearest")},
        steps=steps,
        expressions={**painted, **places},
    )
    bands = {"value": subject.classes.band if subject.classes else band}
    scene = replace(like, bands=bands | ({"qa": subject.qa} if subject.qa else {}))
    return scene, {"recipe": recipe, "settings": {"zone": zones.band}}


@dataclass(frozen=True)
class Figures:
    """Of the zones that occur. `counts` has a column for each class."""

    statistics: Mapping[str, Array]
    counts: Array


class ZonalStatistics:
    """`stats` adds up its runs."""

    def __init__(
        self, options: Mapping[str, Any], progress: Callable[[Progress], object] | None = None
    ) -> None:
        self.options, self.stats, self._progress = options, Stats(), progress

    def figures(self, subject: Subject, zones: Codes) -> Figures:
        scene, options = job_of(subject, zones, Scene(subject.name, None, None, {}))
        options["outputs"] = options["recipe"].outputs[:2]  # which need every reduce
        with ExitStack() as stack:
            job = prepare(scene, Options.of({**self.options, **options}), stack)
            found, stats = block_on(lambda: job.statistics(self._progress))
        add_stats(self.stats, stats)
        self.stats.compile_seconds += stats.compile_seconds
        counts = found.get("counts", np.empty(0)).reshape(zones.size, subject.size)
        counts = counts[np.ix_(zones.bins, subject.bins)].astype("i8")
        if subject.classes:
            return Figures({"count": counts.sum(axis=1)}, counts)
        scale, offset = subject.packing or (1, 0)
        figures = {
            name: found[name][zones.bins] * scale + offset for name in ("mean", "min", "max")
        }
        figures |= {"count": found["count"][zones.bins], "std": found["std"][zones.bins] * scale}
        return Figures(figures, counts)
