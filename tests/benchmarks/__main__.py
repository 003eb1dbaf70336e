"""Compare qiskit-numu with other tools, and print the tables of docs/performance.md.

Each measurement replaces the one before in build/comparisons.json, so they can be taken in pieces.
The command fails if the results of two tools disagree.
"""

import argparse
import json
import re
import sys
from pathlib import Path

from tests.benchmarks.comparisons.agreement import agree
from tests.benchmarks.comparisons.measuring import measure
from tests.benchmarks.comparisons.sections import SECTIONS, duration, is_complete, table
from tests.benchmarks.comparisons.tools import TOOLS
from tests.benchmarks.timing import describe_machine

ROOT = Path(__file__).parents[2]
FIGURES = ROOT / "build" / "comparisons.json"
PAGE, PICTURE = ROOT / "docs" / "performance.md", ROOT / "docs" / "images" / "speed.png"


def parse():
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--jobs", nargs="+", metavar="JOB", help="measure only these")
    parser.add_argument("--tools", nargs="*", choices=TOOLS, help="measure only these, or none")
    parser.add_argument("--write", action="store_true", help="update the page and its picture")
    chosen = parser.parse_args()
    chosen.sections = chosen.sections or list(SECTIONS)
    if unknown := set(chosen.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}: choose from {', '.join(SECTIONS)}")
    chosen.rows = [row for name in chosen.sections for row in SECTIONS[name].rows]
    jobs = dict.fromkeys(row.job for row in chosen.rows)
    if unknown := set(chosen.jobs or ()) - set(jobs):
        parser.error(f"no job {', '.join(sorted(unknown))}: choose from {', '.join(jobs)}")
    return chosen


def take_measurements(chosen, figures):
    FIGURES.parent.mkdir(exist_ok=True)
    for job, tool in dict.fromkeys((row.job, tool) for row in chosen.rows for tool in row.tools):
        if job in (chosen.jobs or [job]) and (chosen.tools is None or tool in chosen.tools):
            found = figures.setdefault(job, {})[tool] = measure(job, tool)
            print(f"{job}, {tool}: {duration(found)}", found.get("reason", ""), file=sys.stderr)
            FIGURES.write_text(json.dumps(figures))


def disagreements(rows, figures):
    for row in rows:
        found = figures.get(row.job, {})
        for peer in row.peers:
            if row.ours in found and peer in found and not agree(found[row.ours], found[peer]):
                yield f"{row.job} ({row.ours} and {peer})"


def write(names, figures):
    """Each table of the page follows a comment with the name of its section."""
    if missing := [name for name in names if not is_complete(SECTIONS[name], figures)]:
        raise SystemExit(f"Nothing was written: measurements are missing in {', '.join(missing)}.")
    page = PAGE.read_text(encoding="utf-8")
    for name in names:
        text = f"<!-- {name} -->\n\n{table(SECTIONS[name], figures)}\n"
        page = re.sub(rf"<!-- {name} -->\n\n(\|.*\n)+", text, page)
    PAGE.write_text(page, encoding="utf-8")
    if all(is_complete(SECTIONS[name], figures) for name in ("values", "counts")):
        from tests.benchmarks.comparisons.picture import draw

        draw(figures, PICTURE)


def main():
    chosen = parse()
    figures = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    take_measurements(chosen, figures)
    print(describe_machine())
    for name in chosen.sections:
        print(f"\n{name}\n\n{table(SECTIONS[name], figures)}")
    if wrong := list(disagreements(chosen.rows, figures)):
        raise SystemExit(f"The results disagree: {', '.join(wrong)}.")
    if chosen.write:
        write(chosen.sections, figures)


if __name__ == "__main__":
    main()
