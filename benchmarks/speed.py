"""Time whole fits beside spreg and spatialreg, and write the table and plot of docs/speed.md.

    python benchmarks/speed.py [--only CASE ...] [--ncovr FOLDER]

A case that is run again replaces its rows, and the others keep theirs. The exit status is 1 if an
answer is wrong or a case could not be measured; a missed target only shows in the table.
"""

import argparse
import json
import os
import platform
import re
import sys
import time
from importlib import metadata
from pathlib import Path

from speed_cases import CASES, HERE, Run, Unmeasured

COLUMNS = ("Work", "Target", "Measured", "Peak GB", "Check", "Met")
START, END = "<!-- measured -->", "<!-- end measured -->"


def setting():
    """The hardware, versions and thread limits of this run."""
    processor = platform.processor()
    if sys.platform == "linux":
        named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        processor = named[1] if named else platform.machine()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    parts = [f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB"]
    parts.append(f"Python {platform.python_version()}")
    for package in ("numpy", "scipy", "pandas", "spreg", "scikit-sparse"):
        parts += [f"{package} {found.version}" for found in metadata.distributions(name=package)][
            :1
        ]
    parts += [f"{k}={v}" for k, v in sorted(os.environ.items()) if k.endswith("_NUM_THREADS")]
    return "; ".join(parts)


def table(rows):
    cells = [[row[column] for column in COLUMNS] for row in rows if "Work" in row]
    return "\n".join("| " + " | ".join(line) + " |" for line in [COLUMNS, ["---"] * 6, *cells])


def plot(rows, path):
    import matplotlib
    from matplotlib.figure import Figure

    lines = {}
    for label, n, seconds in (row["point"] for row in rows if row["point"]):
        lines.setdefault(label, {})[n] = seconds
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for (label, points), marker in zip(sorted(lines.items()), "os^vDx", strict=False):
        style = {"color": "grey", "linestyle": "--"} if label.startswith("spreg") else {}
        axes.loglog(*zip(*sorted(points.items()), strict=True), marker=marker, label=label, **style)
    axes.set(xlabel="Units", ylabel="Seconds", title="A whole fit: two-way SDM, 10 periods")
    axes.grid(alpha=0.3)
    if lines:
        axes.legend(frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "speed"}):
        figure.savefig(path, metadata={"Date": None})


def publish(results, page):
    rows = [row for name in CASES if name in results for row in results[name]["rows"]]
    settings = {}
    for name in filter(results.__contains__, CASES):
        settings.setdefault(results[name]["setting"], []).append(name)
    notes = [
        f"Measured on: {text}" + (f" ({', '.join(names)})." if len(settings) > 1 else ".")
        for text, names in settings.items()
    ]
    if missing := [name for name in CASES if name not in results]:
        notes.append(f"Not measured: {', '.join(missing)}.")
    image = page.with_suffix(".svg")
    plot(rows, image)
    text = page.read_text(encoding="utf-8") if page.exists() else f"{START}{END}\n"
    parts = [START, table(rows), *notes, f"![Seconds against units]({image.name})", END]
    text = text.partition(START)[0] + "\n\n".join(parts) + text.partition(END)[2]
    page.write_text(text, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--only", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES))
    add("--ncovr", metavar="FOLDER", help="the folder with ncovr.csv and ncovr.gal")
    add("--timeout", type=float, default=300, help="seconds for each process (default 300)")
    add("--minutes", type=float, default=15, help="the limit for the whole run (default 15)")
    add("--memory", type=float, default=14, help="GB of address space for each (default 14)")
    add("--results", type=Path, default=HERE / "speed.json", help="where the rows are kept")
    add("--page", type=Path, default=HERE.parent / "docs" / "speed.md", help="the page to fill in")
    options = parser.parse_args()
    deadline = time.perf_counter() + 60 * options.minutes
    run, sound = Run(options.ncovr, options.timeout, int(options.memory * 1e9), deadline), True
    results = json.loads(options.results.read_bytes()) if options.results.exists() else {}
    # spreg takes minutes over this one, so all the others are saved first.
    for name in sorted(options.only, key=lambda name: name == "ncovr-re-error"):
        start = time.perf_counter()
        try:
            rows = list(CASES[name](run))
        except Unmeasured as error:
            print(f"{name}: not measured: {error}", flush=True)
            sound = False
            continue
        print(
            f"{name} ({time.perf_counter() - start:.0f} s)", *table(rows).split("\n")[2:], sep="\n"
        )
        sys.stdout.flush()
        sound &= not any("wrong" in row.get("Met", "") for row in rows)
        results[name] = {"setting": setting(), "rows": rows}
        options.results.write_text(json.dumps(results, indent=1) + "\n")
        publish(results, options.page)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
