"""Published sets of a kernel's parameters, kept in a TOML file with their citations."""

from functools import lru_cache
from pathlib import Path

from pydantic import ConfigDict, Field, RootModel

from tilestream.model.recipe import Name, Number
from tilestream.model.text import Strict, parse_toml, read_text

Values = dict[Name, Number | list[Number]]
FIT_ERROR = "fit_error"  # any set may state it, whether or not its kernel takes it


class CoefficientSet(Strict):
    citation: str
    sensors: list[str] = Field(
        default=[], description="It is the default for these, its own sensors"
    )
    stands_in_for: list[str] = Field(default=[], description="And for these, with a warning")
    any_sensor: bool = Field(default=False, description="And for all that have no other set")
    values: Values = Field(default={}, description="For every band")
    bands: dict[Name, Values] = Field(default={}, description="For one band, by role")

    def covers(self, role: str | None) -> bool:
        return not self.bands or role in self.bands

    def for_band(self, role: str | None) -> Values:
        return self.values | self.bands.get(role or "", {})


class Sets(RootModel[dict[str, CoefficientSet]]):
    model_config = ConfigDict(defer_build=True)


def read_sets(path: Path) -> dict[str, CoefficientSet]:
    """The sets in a file, by name. Every scene of a mosaic asks, so each text is parsed once."""
    return _parse_sets(read_text(Path(path)), Path(path))


@lru_cache(maxsize=64)
def _parse_sets(text: str, path: Path) -> dict[str, CoefficientSet]:
    return parse_toml(text, path, Sets).root


def default_set(
    sets: dict[str, CoefficientSet], sensor: str | None, role: str | None
) -> str | None:
    """The first set fitted for this sensor's band, else one that stands in, else a general one."""
    covering = {name: entry for name, entry in sets.items() if entry.covers(role)}
    own = (name for name, entry in covering.items() if sensor in entry.sensors)
    borrowed = (name for name, entry in covering.items() if sensor in entry.stands_in_for)
    general = (name for name, entry in covering.items() if entry.any_sensor)
    return next(own, None) or next(borrowed, None) or next(general, None)
