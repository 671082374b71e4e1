"""Keeps launches short. A GPU that drives a display is reset if one takes about two seconds."""

from dataclasses import dataclass

# The time that a launch aims at. It leaves room for pixels that cost far more than earlier ones.
SECONDS = 0.05
FIRST_LAUNCH_PIXELS = 1 << 16
MAX_LAUNCH_PIXELS = 1 << 22
MAX_GROWTH = 16  # times the pixels of a launch that has been timed
_SHORTEST_SECONDS = 1e-9  # a coarse clock may time a launch as zero


@dataclass
class Pace:
    """The size of one kernel's launches, as learnt from how long the earlier ones took.

    `pixels` is how many the next launch may have. It grows towards `ceiling`, which a slow launch
    lowers for good.
    """

    pixels: int = FIRST_LAUNCH_PIXELS
    ceiling: int = MAX_LAUNCH_PIXELS

    def learn(self, pixels: int, seconds: float) -> None:
        """Adjust the pace after a launch of `pixels` has taken `seconds`."""
        pixels_on_time = max(int(pixels * SECONDS / max(seconds, _SHORTEST_SECONDS)), 1)
        if seconds > 2 * SECONDS:  # cheap pixels later on must not make it forget these
            self.ceiling = min(self.ceiling, pixels_on_time)
        grown = max(self.pixels, min(pixels_on_time, MAX_GROWTH * pixels))
        self.pixels = min(grown, self.ceiling)
