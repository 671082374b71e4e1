"""The leaves of a graph: settings, the scene's bands and flags, other scenes, and stations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from tilestream.geometry import grid_metrics as bearings
from tilestream.kernels.declarations import Parameter, Table
from tilestream.kernels.registry import Registry
from tilestream.kernels.signature import read_signature
from tilestream.model.dates import day_number, day_of
from tilestream.model.errors import InputError, unknown
from tilestream.model.quality import CORE_FLAGS, QualityLayout, Rule, load_layout
from tilestream.model.recipe import RecipeInput
from tilestream.model.scene import OPTICAL, Band, Scene, Sunlit
from tilestream.model.setting import InMemory, Setting, unwrap
from tilestream.model.swath import Geometry
from tilestream.plan.graph import (
    Call,
    Constant,
    Node,
    Position,
    QaMask,
    Read,
    ReliefDisplacement,
    Result,
)
from tilestream.plan.resampling import resamplers
from tilestream.plan.resolve.arguments import Taker
from tilestream.plan.resolve.settings import (
    AncillaryData,
    as_number,
    check_range,
    convert,
    is_dated,
    role_named,
)
from tilestream.plan.resolve.steps import Wiring

DAY = "scene_day"
POSITIONS = {"grid_row": Position("row"), "grid_column": Position("column")}
FACTS = (DAY, *POSITIONS, *bearings.NAMES)
_OF_QUALITY = tuple(Rule(n, CORE_FLAGS.index(n), 1, 1, 1) for n in ("fill", "cloud", "shadow"))


class Inputs:
    """`grid` is the product's as far as is known; `rely_on_grid` says whether that matters."""

    def __init__(
        self,
        wiring: Wiring,
        registry: Registry,
        supplier: AncillaryData,
        grid: Geometry,
    ) -> None:
        self.scene, self.settings, self.wiring = wiring.scene, wiring.settings, wiring
        self.registry, self.supplier, self.grid = registry, supplier, grid
        self.rely_on_grid, self.own, self.used = False, list[Band](), set[str]()
        self.relief: ReliefDisplacement | None = None
        self.resampling: str | None = None
        self._screens: dict[str, QaMask] = {}
        self._suns: dict[tuple[str, Geometry], Read] = {}

    def setting(self, name: str, about: RecipeInput, taker: Taker | None) -> Node:
        given, called = self.settings[name], self.wiring.called(name)
        self.used.add(name)
        if isinstance(taker, Table) and taker.load and not isinstance(given, InMemory):
            return Constant.of(taker.load(str(given)))
        if isinstance(taker, Table):
            cells = given.value if isinstance(given, InMemory) else str(given).split(",")
            listed = cells if isinstance(cells, Sequence) else ()
            numbers = [as_number(name, cell, None) for cell in listed]
            if not numbers or None in numbers:
                raise InputError(f"{name}={given} is not a list of numbers")
            return Constant.of(numbers)
        units = about.units or getattr(taker, "units", None)
        if (number := as_number(name, given, units)) is not None:
            return Constant(check_range(name, number, about.range, about.units), about.units)
        if isinstance(taker, Parameter):
            raise InputError(f"{name}={given} is not a number")
        if role := role_named(given, self.scene):
            return replace(self.band(role, role, about), name=name)
        if self.supplier.names_stations(given):
            return self._stations(name, given, about)
        read = self._read(name, self.supplier.raster(called, given), about)
        return replace(read, shared=not is_dated(given))

    def _read(self, name: str, band: Band, about: RecipeInput, role: str = "") -> Read:
        band = convert(name, band, about.units, about.range, (role or name) in OPTICAL)
        resampling = resamplers(self.registry, about.resampling)
        return Read(name, band, resampling, valid=about.range, units=about.units)

    def band(self, name: str, role: str, about: RecipeInput) -> Read:
        self.own.append(band := _usable(self.scene, role))
        about = about.model_copy(update={"resampling": about.resampling or self.resampling})
        read = self._read(name, band, about)
        return replace(read, of_scene=True, relief=self.relief, sun=self._sun(band))

    def _sun(self, band: Band, other: str | None = None) -> Read | None:
        """The sun's elevation over a sunlit band of the scene, or of the `other` one.

        The bands of a scene share one read of it, so that it is uploaded once.
        """
        if not isinstance(band.raster, Sunlit):
            return None
        elevation = band.raster.elevation
        name = f"the sun over {other or 'the scene'}, from {elevation.name}"
        shared = other is not None and not is_dated(self.settings[other])
        read = Read(name, Band(elevation, band.grid), None, shared=shared)
        return self._suns.setdefault((name, band.grid), read)

    def _layout(self, role: str, band: Band, own: bool = True) -> QualityLayout:
        chosen = self.settings.get("flag_scheme") if own and role == "qa" else None
        if not (scheme := (chosen and unwrap(chosen)) or band.flag_scheme):
            raise InputError(
                f"the QA band {band.raster.name} needs a flag_scheme, as an attribute or as in "
                "--band qa=FILE,flag_scheme=landsat-c2"
            )
        return load_layout(str(scheme))

    def _words(self, name: str, band: Band) -> Read:
        # Zero is a set of flags like any other, whatever the file says of it.
        bits = replace(
            band, scale=1.0, offset=0.0, nodata=tuple(v for v in band.stored_nodata if v)[:2]
        )
        return Read(name, bits, resamplers(self.registry, "nearest"))

    def qa(self) -> QaMask | None:
        if "qa" not in self.wiring.offered:
            return None
        rules = self._layout("qa", band := _usable(self.scene, "qa")).rules
        read = replace(self._words("qa", band), relief=self.relief)
        return QaMask(read, rules)

    def field(self, name: str) -> Read | None:
        """A field of a band of flags, such as `qa_cloud_state`."""
        for role in sorted(self.scene.bands, key=len, reverse=True):
            band, field = self.scene.bands[role], name.removeprefix(f"{role}_")
            if field != name and (band.flag_scheme or role == "qa"):
                if field not in (fields := self._layout(role, band).fields):
                    raise unknown(f"field of {role}", field, fields)
                self.own += [band] * (role != "qa")
                return replace(self._words(name, band), bits=fields[field], relief=self.relief)
        return None

    @cached_property
    def _bearings(self) -> dict[str, float]:
        self.rely_on_grid = True
        return bearings.grid_metrics(self.grid)

    def fact(self, name: str) -> Node | None:
        if name in self.scene.constants:
            return Constant(self.scene.constants[name])
        if name == DAY and self.scene.datetime:
            return Constant.of(day_number("the scene's datetime", self.scene.datetime))
        if name in bearings.NAMES and name in self._bearings:
            return Constant(self._bearings[name])
        return POSITIONS.get(name)

    def of_other_scene(self, name: str) -> Node | None:
        """`OTHER_ROLE` is a band of the scene that `OTHER` names, and `OTHER_day` its date."""
        others = self.wiring.recipe.scenes
        other = max((n for n in others if name.startswith(f"{n}_")), key=len, default=None)
        if other is None:
            return None
        if other not in self.settings:
            raise InputError(f"give {other} with --set ({others[other]})")
        given, role = self.settings[other], name.removeprefix(f"{other}_")
        self.used.add(other)
        if role != "day" and (number := as_number(other, given, "1")) is not None:
            return Constant(number)
        scene = self.supplier.scene(other, given)
        if role == "day":
            if not scene.datetime:
                raise InputError(f"{scene.id} has no date; give it with --set {name}=YYYY-MM-DD")
            return Constant.of(day_number(f"the datetime of {scene.id}", scene.datetime))
        found = self._band_like(other, scene, role)
        if not found and f"{other} alone" in self.used:
            raise InputError(f"{other}: {scene.id} is one raster, but several bands are needed")
        self.used |= set() if found else {f"{other} alone"}
        about = RecipeInput(units="1" if role in OPTICAL else None)
        read = self._read(name, _usable(scene, found), about, role)
        shared, screen = not is_dated(given), None
        own = scene.bands.get("quality") if scene.kind == "product" else None
        if qa := own or scene.bands.get("qa"):
            words = replace(self._words(f"{other}_qa", qa), shared=shared)
            rules = _OF_QUALITY if own else self._layout("qa", qa, False).rules
            screen = self._screens.setdefault(other, QaMask(words, rules))
        return replace(read, shared=shared, qa_mask=screen, sun=self._sun(read.band, other))

    def _band_like(self, other: str, scene: Scene, role: str) -> str:
        """A product names its bands for what they hold, and a mosaic for how they were reduced.

        Reflectance that is corrected for the atmosphere is only compared with its like.
        """
        roles = [*scene.bands, *scene.unusable]
        wanted = "surface_reflectance" in (*self.scene.constants, *self.wiring.inputs)
        starts = ("reflectance_", "", "toa_") if wanted else ("toa_", "", "reflectance_")
        matches = ([r for r in roles if r.removesuffix("_min") == s + role] for s in starts)
        reduced = [r for r in roles if r.startswith(f"{role}_") and not r.endswith("_count")]
        if len(found := next(filter(None, matches), reduced or [r for r in roles if not r])) != 1:
            raise InputError(f"{other}: {scene.id} has no one {role} band among {', '.join(roles)}")
        if role in OPTICAL and _is_corrected(scene, found[0]) == (not wanted):
            kinds = ("top-of-atmosphere", "surface")
            raise InputError(
                f"{other}: {found[0]} of {scene.id} is {kinds[not wanted]} reflectance, but "
                f"{kinds[wanted]} reflectance is needed; give a product with {starts[0]}{role}"
            )
        return found[0]

    def _stations(self, name: str, given: Setting, about: RecipeInput) -> Result:
        self.rely_on_grid, day = True, self.fact(DAY)
        date = (
            day_of(day.value)
            if isinstance(day, Constant) and isinstance(day.value, float)
            else None
        )
        cells, table = self.supplier.stations(
            name, given, about.units, about.range, self.grid, date
        )
        kernel = self.registry["nearest_station"]
        read = Read(f"{name}_stations", cells, resamplers(self.registry, "nearest"))
        call = Call(
            kernel, read_signature(kernel), {"cells": (read,), "candidates": (Constant.of(table),)}
        )
        described = {"units": about.units, "range": about.range, "description": about.description}
        return Result(call, replace(kernel.outputs[0], **described))  # type: ignore[arg-type]


def _is_corrected(scene: Scene, name: str) -> bool | None:
    """Whether a band is reflectance at the surface; None if the scene does not say."""
    if name.startswith(("reflectance_", "toa_")):
        return name.startswith("reflectance_")
    if scene.kind in ("product", "mosaic"):
        return None
    known = scene.constants.keys() & {"surface_reflectance", "sun_elevation"}
    return "surface_reflectance" in known if known else None


def _usable(scene: Scene, role: str) -> Band:
    if role in scene.unusable:
        raise InputError(scene.unusable[role])
    return scene.bands[role]
