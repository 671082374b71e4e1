"""Remakes the tables and the chart of docs/performance.md.

    python bench/report.py [SECTION...] [--work DIR] [--rounds N]

All of them take over an hour on two cores, and want a quiet machine. What a section prints replaces
the text between its two comments on the page.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import contest
from matplotlib.figure import Figure

HERE = Path(__file__).parent
PAGE, CHART = HERE.parent / "docs/performance.md", HERE.parent / "docs/performance.png"
SCRIPTS = {
    "yardstick": ["yardstick.py"],
    "memory": ["yardstick.py", "--memory"],
    "tes": ["tes.py"],
    "cover": ["cover_method.py"],
    **{part: ["standard.py", part] for part in ("chain", "indices", "zones")},
    "coarse": ["coarse.py"],
    "remote": ["remote.py"],
    "mosaic": ["mosaic.py"],
    "europe": ["europe.py"],
    "updates": ["updates.py"],
    "cluster": ["cluster.py"],
    **{part: ["daemon.py", part] for part in ("kills", "soak", "backlog")},
}
LABELS = {"kernels": "tilestream, kernels", "compute": "tilestream, `compute`"}
LINKS = {"PCIe 3.0": 15.75e9, "PCIe 4.0": 31.5e9}  # bytes a second each way, on 16 lanes


def python(*arguments):
    line = [sys.executable, *map(str, arguments)]
    return subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True).stdout


def table(head, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def chains(folder):
    python("-m", "pytest", HERE, "-q", "--benchmark-json", folder / "chains.json")
    rates, rows = {}, []
    for each in json.loads((folder / "chains.json").read_text())["benchmarks"]:
        rates.setdefault(each["group"], {})[each["params"]["who"]] = each["extra_info"]["mpx_per_s"]
    figure = Figure((7, 4.6), layout="constrained")
    panels = figure.subplots(len(rates), sharex=True, height_ratios=list(map(len, rates.values())))
    for axes, (name, found) in zip(panels, rates.items(), strict=True):
        order = sorted(found, key=found.get)
        for who in reversed(order):
            lead = "" if who in LABELS else f"{found['kernels'] / found[who]:.1f}"
            rows.append((f"`{name}`", LABELS.get(who, who), f"{found[who]:.3g}", lead))
        colours = ["#2463a8" if who in LABELS else "#9aa3ad" for who in order]
        labels = [LABELS.get(who, who).replace("`", "") for who in order]
        axes.bar_label(axes.barh(labels, list(map(found.get, order)), color=colours), fmt=" %.3g")
        axes.set_title(name, loc="right", y=0, fontsize=10, fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("Million pixels a second, in memory")
    figure.savefig(CHART, dpi=100)
    return table(("Chain", "Run", "Mpx/s", "The kernels are faster by"), rows)


def recipes(folder):
    from tilestream.checks.recipes import CASES

    python("-m", "tilestream", "bench", *CASES, "--device", "0", "--json", folder / "bench.json")
    (device,) = json.loads((folder / "bench.json").read_text())["devices"]
    rows = [
        (
            f"`{each['name']}`",
            *(f"{each[key]:.3g}" for key in ("mpx_per_s", "bytes_per_pixel")),
            f"{100 * each['bandwidth_share']:.0f} %",
            *(f"{link / each['bytes_per_pixel'] / 1e6:.0f}" for link in LINKS.values()),
        )
        for each in device["measurements"]
    ]
    head = "Recipe", "Mpx/s here", "Bytes a pixel", "Share of the bandwidth"
    limits = (f"{name} allows, Mpx/s" for name in LINKS)
    copies = f"A kernel that only copies moves {device['bandwidth_gb_per_s']:.1f} GB/s here."
    return f"{table((*head, *limits), rows)}\n\n{copies}"


def main():
    parser = contest.options(__doc__, rounds=None)
    parser.add_argument("sections", nargs="*", default=["chains", "recipes", *SCRIPTS])
    given = parser.parse_args()
    options = [
        f"--{name}={getattr(given, name)}" for name in ("work", "rounds") if getattr(given, name)
    ]
    for name in given.sections:
        if name in SCRIPTS:
            script, *arguments = SCRIPTS[name]
            text = python(HERE / script, *arguments, *options)
        else:
            with tempfile.TemporaryDirectory() as folder:
                text = {"chains": chains, "recipes": recipes}[name](Path(folder))
        print(text, flush=True)
        before, _, after = re.split(
            f"(?s)(?<=<!-- {name} -->)(.*)(?=<!-- /{name} -->)", PAGE.read_text()
        )
        PAGE.write_text(f"{before}\n\n{text.strip()}\n\n{after}")


if __name__ == "__main__":
    main()
