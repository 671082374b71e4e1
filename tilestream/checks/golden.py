"""What the built-in kernels and recipes give on PoCL, where the tests hold them to their oracles.

Any other device or driver is compared with these before it is timed. After a change of results,
`python -m tilestream.checks.golden` writes them again.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

from tilestream.checks.synthetic import Arrays
from tilestream.model.grid import Shape
from tilestream.model.scene import Array

PATH = Path(__file__).with_suffix(".json")
SHAPE, PIXELS = (11, 19), 12
TOLERANCE = 1e-3  # of an output's mean size, or 0.03 K
Answer = dict[str, list[float | None]]


def shape_for(name: str) -> Shape:
    """One kernel needs more than half of a window of 21 x 21 pixels."""
    return (40, 40) if name == "log_covariance_water_vapour" else SHAPE


def _sample(values: Array) -> Array:
    return np.asarray(
        values.ravel()[(np.arange(1, PIXELS + 1) * 0.618034 % 1 * values.size).astype(int)], "f8"
    )


def answer(results: Arrays) -> Answer:
    return {
        name: [None if v != v else float(f"{v:.6g}") for v in _sample(values)]
        for name, values in results.items()
    }


@cache
def known() -> dict[str, Answer]:
    return dict(json.loads(PATH.read_text()))


def discrepancy(name: str, results: Arrays) -> str | None:
    for output, listed in known()[name].items():
        got, wanted = _sample(results[output]), np.array(listed, "f8")
        size = np.abs(np.nan_to_num(wanted)).mean()
        close = np.isclose(got, wanted, rtol=0, atol=TOLERANCE * min(size, 30), equal_nan=True)
        for at in np.flatnonzero(~close):
            return f"{output} is {got[at]:.6g} where {wanted[at]:.6g} is known"
    return None


if __name__ == "__main__":
    from tilestream.checks.catalog import Subjects

    subjects = Subjects()
    names = [*subjects.registry.built_in, *subjects.recipes]
    found = {name: answer(subjects.trial(name, "cpu").results(shape_for(name))) for name in names}
    lines = (f'"{name}": {json.dumps(listed)}' for name, listed in found.items())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
