from pathlib import Path

import numpy as np
import pyopencl as cl
import pytest

from tilestream.device.programs import build
from tilestream.plan import codegen

SPECIAL = np.float32([0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, np.inf, -np.inf, np.nan, 200, -200])
RANDOM = np.random.default_rng(0)
POSITIVE = np.r_[10 ** RANDOM.uniform(-37, 38, 5000), RANDOM.uniform(0.5, 2, 5000)]
CASES = {
    "log(x)": (np.log, POSITIVE, 4e-7),
    "log10(x)": (np.log10, POSITIVE, 5e-7),
    "log2(x)": (np.log2, POSITIVE, 5e-7),
    "exp(x)": (np.exp, RANDOM.uniform(-87, 88.7, 9000), 3e-7),
    "exp10(x)": (lambda x: 10**x, RANDOM.uniform(-4, 4, 9000), 2e-6),
    "sqrt(x)": (np.sqrt, POSITIVE, 2e-7),
    "clamp(x, 0.0f, 1.0f)": (lambda x: np.clip(x, 0, 1), POSITIVE, 0),
    "min(1.0f, x)": (lambda x: np.minimum(1, x), POSITIVE, 0),
    "fmax(x, 1.0f)": (lambda x: np.fmax(x, 1), POSITIVE, 0),
}


def evaluate(context, expression, x, y):
    body = (
        f"const float x = a[get_global_id(0)], y = b[get_global_id(0)]; "
        f"a[get_global_id(0)] = {expression};"
    )
    source = Path(codegen.__file__).with_name("math.cl").read_text()
    program = build(
        context, f"{source}\n__kernel void f(__global float *a, __global float *b) {{{body}}}"
    )
    queue = cl.CommandQueue(context.handle)
    a, b = (cl.Buffer(context.handle, cl.mem_flags.COPY_HOST_PTR, hostbuf=v) for v in (x, y))
    cl.Kernel(program, "f")(queue, x.shape, (1,), a, b)
    cl.enqueue_copy(queue, result := np.empty_like(x), a)
    return result


@pytest.mark.parametrize("expression", CASES)
def test_functions_are_accurate_and_keep_special_values(context, expression):
    exact, values, tolerance = CASES[expression]
    x = np.r_[SPECIAL, values].astype("f4")
    with np.errstate(all="ignore"):
        expected = exact(x.astype("f8")).astype("f4")
    np.testing.assert_allclose(evaluate(context, expression, x, x), expected, rtol=tolerance)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves(context, name):
    x = np.r_[SPECIAL, RANDOM.uniform(-7, 7, 5000), RANDOM.uniform(-11999, 11999, 5000)].astype(
        "f4"
    )
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype("f8"))
    np.testing.assert_allclose(evaluate(context, f"{name}(x)", x, x), expected, rtol=0, atol=3e-7)


def test_pow(context):
    pairs = np.meshgrid(SPECIAL, SPECIAL[:-2])
    x, y = (
        np.r_[v.ravel(), RANDOM.uniform(*span, 5000)].astype("f4")
        for v, span in zip(pairs, [(1e-3, 50), (-2, 2)], strict=True)
    )
    with np.errstate(all="ignore"):
        expected = (x.astype("f8") ** y).astype("f4")
    np.testing.assert_allclose(evaluate(context, "pow(x, y)", x, y), expected, rtol=3e-6)
