"""Remakes the tables and the chart of docs/performance.md.

    python bench/report.py [SECTION...] [--work DIR] [--rounds N]

All of them take over an hour on two cores, and want a quiet machine. What a section prints replaces
the text between its two comments on the page.
"""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from harness import BENCH, CLONE, contest
from inputs import landsat, thermal
from matplotlib.figure import Figure

from tilestream.checks.recipes import CASES

PAGE = CLONE / "docs/performance.md"
CHART = CLONE / "docs/performance.png"
# The sections that are the output of a script, with its arguments.
SCRIPTS = {
    "yardstick": ["yardstick.py"],
    "memory": ["yardstick.py", "--memory"],
    "tes": ["tes.py"],
    "cover": ["cover_method.py"],
    "chain": ["standard.py", "chain"],
    "indices": ["standard.py", "indices"],
    "zones": ["standard.py", "zones"],
    "coarse": ["coarse.py"],
    "remote": ["remote.py"],
    "mosaic": ["mosaic.py"],
    "europe": ["europe.py"],
    "updates": ["updates.py"],
    "cluster": ["cluster.py"],
    "kills": ["daemon.py", "kills"],
    "soak": ["daemon.py", "soak"],
    "backlog": ["daemon.py", "backlog"],
}
OUR_LABELS = {"kernels": "tilestream, kernels", "compute": "tilestream, `compute`"}
LINKS = {"PCIe 3.0": 15.75e9, "PCIe 4.0": 31.5e9}  # bytes a second each way, on 16 lanes


def python(*arguments):
    """Run Python, and return what it printed. If it fails, show that and stop."""
    done = subprocess.run([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise SystemExit(f"{done.stdout}\nfailed: {' '.join(done.args)}")
    return done.stdout


def draw_chart(rates):
    """Draw a panel of bars for each chain, from the Mpx/s by chain and contender."""
    figure = Figure((7, 4.6), layout="constrained")
    heights = [len(by_contender) for by_contender in rates.values()]
    panels = figure.subplots(len(rates), sharex=True, height_ratios=heights)
    for axes, (chain, by_contender) in zip(panels, rates.items(), strict=True):
        order = sorted(by_contender, key=by_contender.get)
        colours = ["#2463a8" if who in OUR_LABELS else "#9aa3ad" for who in order]
        labels = [OUR_LABELS.get(who, who).replace("`", "") for who in order]
        bars = axes.barh(labels, [by_contender[who] for who in order], color=colours)
        axes.bar_label(bars, fmt=" %.3g")
        axes.set_title(chain, loc="right", y=0, fontsize=10, fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("Million pixels a second, in memory")
    figure.savefig(CHART, dpi=100)


def chains(results):
    """Time the pixel chains into a JSON file, draw the chart, and return the section's text."""
    python("-m", "pytest", BENCH / "test_chains.py", "-q", f"--benchmark-json={results}")
    rates = defaultdict(dict)
    for result in json.loads(results.read_text())["benchmarks"]:
        rates[result["group"]][result["params"]["who"]] = result["extra_info"]["mpx_per_s"]
    draw_chart(rates)

    rows = []
    for chain, by_contender in rates.items():
        for who in sorted(by_contender, key=by_contender.get, reverse=True):
            rate = by_contender[who]
            lead = "" if who in OUR_LABELS else f"{by_contender['kernels'] / rate:.1f}"
            rows.append([f"`{chain}`", OUR_LABELS.get(who, who), f"{rate:.3g}", lead])
    table = contest.table(["Chain", "Run", "Mpx/s", "The kernels are faster by"], rows)
    return f"{landsat.PIXELS.describe()} {thermal.SPECTRA.describe()}\n\n{table}"


def recipes(results):
    """Run `tilestream bench` into a JSON file, and return the section's text."""
    python("-m", "tilestream", "bench", *CASES, "--device", "0", "--json", results)
    (device,) = json.loads(results.read_text())["devices"]
    rows = []
    for measurement in device["measurements"]:
        pixel_bytes = measurement["bytes_per_pixel"]
        row = [
            f"`{measurement['name']}`",
            f"{measurement['mpx_per_s']:.3g}",
            f"{pixel_bytes:.3g}",
            f"{100 * measurement['bandwidth_share']:.0f} %",
        ]
        row += [f"{link / pixel_bytes / 1e6:.0f}" for link in LINKS.values()]
        rows.append(row)
    head = ["Recipe", "Mpx/s here", "Bytes a pixel", "Share of the bandwidth"]
    head += [f"{name} allows, Mpx/s" for name in LINKS]
    copying = f"A kernel that only copies moves {device['bandwidth_gb_per_s']:.1f} GB/s here."
    return f"{contest.table(head, rows)}\n\n{copying}"


def replace_section(name, text):
    """Put text between a section's two comments on the page."""
    opening = f"<!-- {name} -->"
    closing = f"<!-- /{name} -->"
    before, rest = PAGE.read_text().split(opening)
    _, after = rest.split(closing)
    PAGE.write_text(f"{before}{opening}\n\n{text.strip()}\n\n{closing}{after}")


def main():
    made_here = {"chains": chains, "recipes": recipes}
    parser = contest.options(__doc__, rounds=None)
    contest.add_parts(parser, [*made_here, *SCRIPTS])
    arguments = parser.parse_args()
    options = []
    if arguments.work:
        options.append(f"--work={arguments.work}")
    if arguments.rounds:
        options.append(f"--rounds={arguments.rounds}")

    for name in arguments.parts:
        if name in SCRIPTS:
            script, *script_arguments = SCRIPTS[name]
            text = python(BENCH / script, *script_arguments, *options)
        else:
            with tempfile.TemporaryDirectory() as folder:
                text = made_here[name](Path(folder, "results.json"))
        print(text, flush=True)
        replace_section(name, text)


if __name__ == "__main__":
    main()
