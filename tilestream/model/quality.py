"""The bits of `quality`, and how sensors' QA bands map onto them."""

from typing import NamedTuple

# Stored products depend on these positions. Recipes declare their own flags after them.
CORE_FLAGS = (
    "fill",
    "cloud",
    "shadow",
    "water",
    "snow",
    "missing_input",
    "out_of_range",
    "undefined",
    "saturated",
    "outside_validity",
)
MAX_FLAGS = 16
BIT = {name: 1 << position for position, name in enumerate(CORE_FLAGS)}
QA_FLAGS = ("cloud", "shadow", "water", "snow")


class Rule(NamedTuple):
    """`flag` is raised where the QA field of `width` bits from `first` is at least `least`.

    An `inverted` rule raises it everywhere else.
    """

    flag: str
    first: int
    width: int = 1
    least: int = 1
    inverted: bool = False

    def holds(self, qa: int) -> bool:
        return ((qa >> self.first) & ((1 << self.width) - 1) >= self.least) != self.inverted


# From the USGS and ESA definitions. Two-bit fields are confidences: 2 is medium, 3 is high.
SCHEMES = {
    "landsat-c2": (
        Rule("fill", 0),
        Rule("cloud", 1, 3),  # dilated cloud, cirrus, cloud
        Rule("shadow", 4),
        Rule("snow", 5),
        Rule("water", 7),
    ),
    "landsat-c1": (
        Rule("fill", 0, 2),  # fill; terrain occlusion or dropped pixel
        Rule("cloud", 4),
        Rule("shadow", 7, 2, 3),
        Rule("snow", 9, 2, 3),
        Rule("cloud", 11, 2, 3),  # cirrus
    ),
    "landsat-pre": (
        Rule("fill", 0, 3),  # fill, dropped frame, terrain occlusion
        Rule("water", 4, 2, 2),  # the algorithm never reports more than medium
        Rule("snow", 10, 2, 3),
        Rule("cloud", 12, 2, 3),  # cirrus
        Rule("cloud", 14, 2, 3),
    ),
    # The cloud word. Faults are codes in each band, and the confidence word's saturation flag
    # mostly means 3.7 um, which no method here uses.
    "aatsr": (
        Rule("water", 0, inverted=True),  # land
        Rule("cloud", 1),
    ),
    # The confidence word.
    "slstr": (
        Rule("water", 1),  # ocean
        Rule("water", 4),  # inland water
        Rule("fill", 5),  # unfilled
        Rule("snow", 13),
        Rule("cloud", 14),  # summary of the cloud tests
    ),
}
