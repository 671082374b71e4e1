"""The form of the kernels that GPUs run, under a simulator and two more compilers."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.fitness.everything import WIDE, every_program_of, program_of, runs
from tests.scenes import kernel, landsat
from tilestream.device import pace
from tilestream.device.compute import Compute
from tilestream.device.pace import Pace
from tilestream.device.programs import build
from tilestream.kernels.declarations import BUILT_IN_ONLY_MARKER
from tilestream.kernels.registry import Registry
from tilestream.plan.codegen.program import assemble_source

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
RUNS = runs()
FORMULA = r"(?s)float formula_\w+\([^)]*\) \{.*?\n\}"
# Oclgrind's tracking of what is initialised crashes on the vector shuffles of these.
SHUFFLING = ["weighted_classes", "emissivity+area"]
# docs/devices.md has the reasons.
NOT_ACROSS_PIXELS = {"average", WIDE, f"{WIDE}+values", "plane_gradient", *SHUFFLING}
NOT_ACROSS_PIXELS |= {"column_gap", "nearest_distance", "nearest_station"}
NOT_ACROSS_PIXELS |= {"block_statistics", "block_entropy", "blocks"}
NOT_ACROSS_PIXELS |= {"zone_statistics", "zone_count_statistics", "class_counts"}


def need(present, package):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"install Debian's {package}")


def elsewhere(folder, names, *before, **env):
    """Runs on another driver, and returns what that printed."""
    line = [*before, sys.executable, "-m", "tests.fitness.everything", folder / "out.npz", *names]
    env = os.environ | {"POCL_DEVICES": "none", "TILESTREAM_CACHE": str(folder / "cache")} | env
    done = subprocess.run(line, cwd=ROOT, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stderr


def under_oclgrind(folder, names, *checks):
    """Its reports. Its device is small, so that limits are met, and is driven as a GPU is."""
    need(shutil.which("oclgrind"), "oclgrind")
    limits = "--max-wgsize", "8", "--constant-mem-size", "1", "--local-mem-size", "1"
    options = "--data-races", "--uniform-writes", "--num-threads", "1", "--max-errors", "20"
    printed = elsewhere(folder, names, "oclgrind", *options, *limits, *checks)
    return re.sub(r"(?m)^(running .*|\d+ warnings? generated\.)$", "", printed).strip()


@cache
def on_pocl(name):
    return RUNS[name]()


def assert_as_on_pocl(folder, names, driver):
    """Within 1e-4 of an output's size, or two steps of its packing."""
    with np.load(folder / "out.npz") as file:
        theirs = dict(file)
    assert driver in str(theirs["driver"])
    for name in names:
        for output, ours in on_pocl(name).items():
            size = np.abs(np.nan_to_num(ours)).max()
            packed = name.startswith("mosaic") or name.partition("+")[0] in (
                "lst",
                "emissivity",
                "tes",
            )
            slack = (
                0
                if output == "quality"
                else max(1e-4 * size, 2e-4 * packed, 0.04 * (packed and "lst" in output))
            )
            np.testing.assert_allclose(
                theirs[f"{name} {output}"], ours, 0, slack, err_msg=f"{name} {output}"
            )


@pytest.mark.parametrize("half", [0, 1])
def test_no_race_stray_access_or_uninitialised_read(tmp_path, half):
    names = [name for name in RUNS if name not in (*SHUFFLING, f"{WIDE}+values")][half::2]
    assert under_oclgrind(tmp_path, names, "--uninitialized") == ""
    assert_as_on_pocl(tmp_path, names, "Oclgrind")


def test_no_race_or_stray_access_in_the_walk_over_cells(tmp_path):
    assert under_oclgrind(tmp_path, SHUFFLING) == ""
    assert_as_on_pocl(tmp_path, SHUFFLING, "Oclgrind")


def test_oclgrind_catches_planted_faults(tmp_path):
    faults = {
        "stray": "return red.centre[-1];",
        "race": "*(__global float *)(red.centre - get_global_id(0)) = red.centre[0]; return 0;",
        "unset": "float a[4]; a[(int)(4 * *red.centre) & 3] = 1; return a[get_global_id(0) & 3];",
    }
    (tmp_path / "plugins").mkdir()
    (tmp_path / "plugins/faults.cl").write_text(
        "\n".join(f"float {name}(window red) {{ {body} }}" for name, body in faults.items())
    )
    (tmp_path / "plugins/faults.py").write_text(
        "from tilestream import *\nsource = __file__[:-2] + 'cl'\n"
        "a, b, c = (WindowKernel(name=name, version=1, source=source, halo=0, "
        f"inputs=[Input('red')], outputs=[Output(name + '_value')]) for name in {list(faults)})"
    )
    reports = under_oclgrind(tmp_path, faults, "--uninitialized", "--max-errors", "9999")
    for words in ("Invalid read of size 4", "data race at global memory", "Uninitialized value"):
        assert words in reports


@pytest.mark.parametrize("half", [0, 1])
def test_rusticl_gives_the_same_results(tmp_path, half):
    need(Path("/etc/OpenCL/vendors/rusticl.icd").exists(), "mesa-opencl-icd")
    names = list(RUNS)[half::2]
    # Mesa optimises as for any GPU; only the emulator's own machine code is left as it comes.
    quick = {"GALLIVM_PERF": "nopt", "LP_NATIVE_VECTOR_WIDTH": "128", "LP_NUM_THREADS": "0"}
    quick["MESA_SHADER_CACHE_DIR"] = str(tmp_path / "shaders")
    elsewhere(tmp_path, names, LP_CL="1", RUSTICL_ENABLE="llvmpipe", **quick)
    assert_as_on_pocl(tmp_path, names, "rusticl")


@cache
def programs():
    found = {name: program_of(run) for name, run in RUNS.items() if not name.startswith("mosaic")}
    for name in RUNS.keys() - found.keys():
        sources = every_program_of(RUNS[name])
        assert all(f"ts_{entry}" in "".join(sources) for entry in ("phase0", "warp", "composite"))
        found |= {f"{name} {number}": source for number, source in enumerate(sources)}
    return found


@pytest.mark.parametrize(
    "target", ["nvptx64-nvidia-nvcl", "amdgcn-amd-amdhsa -mcpu=gfx900 -nogpulib"]
)
def test_clang_compiles_them_for_gpus(target):
    need(shutil.which("clang"), "clang")
    # One file, since starting clang takes as long as compiling a program.
    parts = [source.partition('#line 1 "generated"')[2] for source in programs().values()]
    entries = r"\bts_(?=phase|warp|blank|composite)"
    parts = [re.sub(entries, f"ts_{n}_", part) for n, part in enumerate(parts)]
    formulas = {f for text in programs().values() for f in re.findall(FORMULA, text)}
    parts = [*(f"INLINE {formula}" for formula in sorted(formulas)), *parts]
    frames = ["warp.cl", "packs.cl", "average.cl", "codes.cl", "stack.cl", "reductions.cl"]
    source = assemble_source(Registry().built_in.values(), parts, frames)
    options = (
        "-x cl -cl-std=CL1.2 -cl-single-precision-constant -Xclang -cl-ext=-cl_khr_fp64 -O1 -w"
    )
    line = ["clang", *options.split(), "-target", *target.split(), "-S", "-o", "-", "-"]
    done = subprocess.run(line, input=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    compiled = set(re.findall(r"\.(?:entry|amdhsa_kernel) ts_(\d+)_", done.stdout))
    assert len(compiled) == len(programs())


def test_neighbouring_work_items_touch_neighbouring_memory():
    """In the GPU form x is the work-item and i is 0. Each element is so far into its own line."""
    for name, source in programs().items():
        generated = source[source.index('#line 1 "generated"') :]
        assert "__constant" not in source and "__local" not in source
        for row in re.findall(r"(?s)TS_ROW .*?\n}", generated):
            planes = set(re.findall(r"TS_APART (\w+)", row)) - {"words"}
            places = re.findall(
                rf"(?<!&)\b(?:{'|'.join(planes)})(?:\[| \+ [^\[]*\)\)\[)(.*?)\]", row
            )
            gathered_total = "ts_place(" in row and "ts_totals_of(" in row  # which needs no plane
            assert places or gathered_total, name
            assert all(re.search(r"\+ x \+ i\b", place) for place in places), name


def machine_code(binary, folder):
    """Of the functions that compute a row."""
    rows = []
    for start in re.finditer(b"\x7fELF", binary):
        (folder / "kernel.so").write_bytes(binary[start.start() :])
        line = ["objdump", "-d", "--no-show-raw-insn", folder / "kernel.so"]
        code = subprocess.run(line, capture_output=True, text=True, check=True).stdout
        rows += re.findall(r"(?s)_row>:\n.*?\n\n", code)
    return rows


def is_scalar(rows):
    """Whether most arithmetic is on single floats; or a fifth is, and some in an innermost loop.

    What is the same for a whole row is rightly scalar.
    """
    most, every = 0, []
    for row in rows:
        jumps = re.findall(r"(\w+):\tj(?!mp)\w+ +(\w+) <", row)
        loops = [(int(to, 16), int(at, 16)) for at, to in jumps if int(to, 16) < int(at, 16)]
        steps = re.findall(
            r"(\w+):\tv?(?:add|sub|mul|div|sqrt|fn?m\w+\d|cmp\w*?|ucomi)([ps])s\s", row
        )
        every += [end for _, end in steps]
        for first, last in loops:
            if not any(first <= a and b < last for a, b in loops):
                ends = [end for at, end in steps if first <= int(at, 16) <= last]
                most = max(most, ends.count("s") - ends.count("p") // 8)
    single, packed = every.count("s"), every.count("p")
    return single > packed or (most > 4 and 4 * single > packed)


def test_built_in_kernels_are_vectorised_on_pocl(context, tmp_path):
    if not context.by_rows or os.uname().machine != "x86_64":
        pytest.skip("it reads PoCL's code for x86-64")
    assert all(source.startswith(BUILT_IN_ONLY_MARKER) for source in programs().values())
    codes = {
        name: machine_code(build(context, source).binaries[0], tmp_path)
        for name, source in programs().items()
        if not name.startswith("mosaic")
    }
    scalar = {name for name, rows in codes.items() if is_scalar(rows)}
    assert scalar and scalar <= NOT_ACROSS_PIXELS
    masked_store = re.compile(r"maskmov\w+ +%\w+,%\w+,")  # very slow on AMD's CPUs
    assert [name for name, rows in codes.items() if any(map(masked_store.search, rows))] == []


def test_long_launches_are_cut_into_parts_with_the_same_results(as_gpu, monkeypatch):
    scene, sizes, launch = landsat(), [], Compute._launch
    options = {"recipe": "lst", "outputs": "lst", "settings": {"water_vapour": 2}}
    whole = tilestream.compute(scene, **options), RUNS["extrema"]()

    def counted(compute, name, pixels, *rest):
        sizes.append(pixels)
        return launch(compute, name, pixels, *rest)

    monkeypatch.setattr(Compute, "_launch", counted)
    monkeypatch.setattr(pace, "SECONDS", 1e-9)  # by which every launch takes too long
    tilestream.compute(scene, **options), RUNS["extrema"]()
    sizes.clear()
    assert tilestream.compute(scene, **options).equals(whole[0])
    np.testing.assert_equal(RUNS["extrema"](), whole[1])
    assert max(sizes) == scene.sizes["x"]
    tilestream.device.compute._paces.cache_clear()


def test_the_pace_grows_to_its_aim_and_remembers_slow_pixels():
    steady, taken = Pace(), []
    for per_pixel in [1e-8] * 4 + [2e-7, 1e-9, 1e-9, 2e-7]:
        taken.append(steady.pixels * per_pixel)
        steady.learn(steady.pixels, taken[-1])
    assert taken[:4] == pytest.approx([2**16 * 1e-8, 2**20 * 1e-8, 2**22 * 1e-8, 2**22 * 1e-8])
    assert taken[4] < 1 and taken[-1] == pytest.approx(0.05, rel=1e-3)


def test_more_arguments_than_a_device_takes_are_refused(tmp_path, context):
    count = context.device._handle.max_parameter_size // 24
    outputs = [tilestream.Output(f"o{n}") for n in range(count)]
    arguments = "".join(f", float *{output.name}" for output in outputs)
    many = kernel(tmp_path, f"void mine(float red{arguments}) {{}}", outputs=outputs)
    with pytest.raises(tilestream.InputError, match="more arrays than the device allows"):
        tilestream.compute(landsat(), outputs=[output.name for output in outputs], plugins=[many])
