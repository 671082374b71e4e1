"""Golden values: recorded results of the built-in kernels and recipes, at a few pixels of each.

They are recorded on PoCL, where the tests compare the same kernels with independent oracles. Any
other device or driver is compared with them before it is timed. After a change of results,
`python -m tilestream.checks.golden` records them again.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

from tilestream.checks.synthetic import Arrays
from tilestream.model.grid import Shape
from tilestream.model.scene import Array

PATH = Path(__file__).with_suffix(".json")
SHAPE = (11, 19)
PIXELS = 12  # that are recorded of each output

# A result may differ by this share of its output's mean magnitude. The magnitude is capped, so
# that a temperature must be right to 0.03 K.
TOLERANCE = 1e-3
_MAX_MAGNITUDE = 30

_GOLDEN_RATIO = 0.618034  # its multiples, modulo 1, spread evenly over 0 to 1

GoldenValues = dict[str, list[float | None]]  # by output; None is no-data


def shape_for(name: str) -> Shape:
    """Return the shape of the scene on which a test case's golden values are recorded."""
    if name == "log_covariance_water_vapour":
        return 40, 40  # it needs more than half of a window of 21 x 21 pixels
    return SHAPE


@cache
def recorded_values() -> dict[str, GoldenValues]:
    """Return the golden values of every built-in test case, by its name."""
    return dict(json.loads(PATH.read_text()))


def discrepancy(name: str, results: Arrays) -> str | None:
    """Describe the first result that differs from its golden value, or return None if none does."""
    for output, recorded in recorded_values()[name].items():
        actual = _sample(results[output])
        expected = np.array(recorded, "f8")
        magnitude = np.abs(np.nan_to_num(expected)).mean()
        allowed_error = TOLERANCE * min(magnitude, _MAX_MAGNITUDE)
        is_close = np.isclose(actual, expected, rtol=0, atol=allowed_error, equal_nan=True)
        if not is_close.all():
            first = np.flatnonzero(~is_close)[0]
            return f"{output} is {actual[first]:.6g} where {expected[first]:.6g} is known"
    return None


def _sample(values: Array) -> Array:
    """Return the recorded pixels of an output, which are scattered over it."""
    fractions = (np.arange(1, PIXELS + 1) * _GOLDEN_RATIO) % 1
    indices = (fractions * values.size).astype(int)
    return np.asarray(values.ravel()[indices], "f8")


def _as_golden_values(results: Arrays) -> GoldenValues:
    """Return the sampled pixels of each output, to six digits."""
    return {
        output: [None if np.isnan(value) else float(f"{value:.6g}") for value in _sample(values)]
        for output, values in results.items()
    }


def _record() -> None:
    """Run every built-in test case on the CPU, and write the golden values, a line for each."""
    from tilestream.checks.catalog import CheckCatalog

    catalog = CheckCatalog()
    lines = []
    for name in [*catalog.registry.built_in, *catalog.recipes]:
        results = catalog.case(name, "cpu").results(shape_for(name))
        lines.append(f'"{name}": {json.dumps(_as_golden_values(results))}')
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _record()
