"""The variables of a mosaic, which are the images that it takes from each scene."""

from typing import Any, Literal

from tilestream.model.text import Strict

# The CF attributes that say how values are packed, and those that say what codes mean.
PACKING = ("scale_factor", "add_offset")
CODING = ("flag_values", "flag_masks", "flag_meanings")


class Variable(Strict):
    """One image that a mosaic takes from each scene, such as `ndvi` or `quality`."""

    name: str
    attributes: dict[str, Any]  # CF's, including the packing in int16 if there is one
    range: tuple[float, float] | None = None  # of its valid values
    stored: bool = True  # False if it is no output of the mosaic, and only serves a reducer

    @property
    def kind(self) -> Literal["values", "classes", "flags"]:
        """What its numbers are: measured values, the codes of classes, or words of bit flags."""
        if "flag_masks" in self.attributes:
            return "flags"
        if "flag_values" in self.attributes:
            return "classes"
        return "values"
