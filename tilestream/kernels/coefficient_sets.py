"""Reading published sets of a kernel's parameters from a TOML file, and choosing among them."""

from functools import lru_cache
from pathlib import Path

from pydantic import ConfigDict, Field, RootModel

from tilestream.model.recipe import Name, TomlNumber
from tilestream.model.text import Strict, parse_toml, read_text

# The folder with the coefficient files of the built-in kernels.
COEFFICIENTS = Path(__file__).with_name("coefficients")
# The key for the error of a set's fit, in K. Any set may state it, whether or not its kernel
# takes it.
FIT_ERROR = "fit_error"

# Values by the name of their parameter. A list is the value of a `Table`.
Values = dict[Name, TomlNumber | list[TomlNumber]]


class CoefficientSet(Strict):
    """One published set of a kernel's parameters, with its citation and the sensors it suits."""

    citation: str
    sensors: list[str] = Field(
        default=[], description="It is the default for these, its own sensors"
    )
    stands_in_for: list[str] = Field(default=[], description="And for these, with a warning")
    any_sensor: bool = Field(default=False, description="And for all that have no other set")
    values: Values = Field(default={}, description="For every band")
    bands: dict[Name, Values] = Field(default={}, description="For one band, by role")

    def covers(self, role: str | None) -> bool:
        """Return whether the set applies to a band. A set that names no band applies to all."""
        return not self.bands or role in self.bands

    def for_band(self, role: str | None) -> Values:
        """Return the values for a band: those for every band, overridden by the band's own."""
        return self.values | self.bands.get(role or "", {})


class Sets(RootModel[dict[str, CoefficientSet]]):
    """A file of coefficient sets, each under its name."""

    model_config = ConfigDict(defer_build=True)


def read_sets(path: Path) -> dict[str, CoefficientSet]:
    """Return the coefficient sets in a file, by name."""
    return _parse_sets(read_text(Path(path)), Path(path))


@lru_cache(maxsize=64)
def _parse_sets(text: str, path: Path) -> dict[str, CoefficientSet]:
    """Parse a file's text. The result is cached, since every scene of a mosaic asks for it."""
    return parse_toml(text, path, Sets).root


def default_set(
    sets: dict[str, CoefficientSet], sensor: str | None, role: str | None
) -> str | None:
    """Return the name of the set to use for a sensor's band, or None if no set suits it.

    That is the first set that was fitted for the sensor, else the first that stands in for it,
    else the first that is for any sensor.
    """
    candidates = {name: entry for name, entry in sets.items() if entry.covers(role)}
    fitted = (name for name, entry in candidates.items() if sensor in entry.sensors)
    stand_ins = (name for name, entry in candidates.items() if sensor in entry.stands_in_for)
    general = (name for name, entry in candidates.items() if entry.any_sensor)
    return next(fitted, None) or next(stand_ins, None) or next(general, None)
