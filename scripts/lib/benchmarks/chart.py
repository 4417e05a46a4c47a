"""This module draws the README's chart from the tables that a run printed."""

import re

from harness.testbed import Failure

from .start import OWN_PACKAGES, WHOLE_ENVIRONMENT

WORKLOADS = ("jq", "python", "git", "gcc")
LINK = "100 Mbit/s, 20 ms"
# Each bar has a label, a colour, and the row and column of the group `start` that hold its time.
BARS = (
    ("Nix, fetching the whole environment", "#afb8c1", f"ordinary; {WHOLE_ENVIRONMENT}", 1),
    ("Nix, fetching only the job's own packages", "#6e7781", f"ordinary; {OWN_PACKAGES}", 1),
    ("narfs, ordinary cache with listings", "#54aeff", f"ordinary; {OWN_PACKAGES}", 0),
    ("narfs, published cache", "#0969da", f"published; {OWN_PACKAGES}", 0),
    ("narfs, any cache and a bundle", "#1a7f37", f"bundle; {OWN_PACKAGES}", 0),
)
NIX_BARS = 2
TITLE = f"Seconds from an empty cache to the output, with 18 packages on PATH, at {LINK}"
WIDTH, LEFT, LONGEST, BAR, TOP = 720, 70, 590, 15, 102


def seconds(tables: str, row: str, column: int) -> float:
    table = tables.partition("### start\n")[2].partition("###")[0]
    found = re.search(rf"^\| {re.escape(row)} \| (.*?) \| (.*?) \|", table, re.MULTILINE)
    if not found:
        raise Failure(f"the chart needs the row '{row}' of the group start")
    value, unit = found[1 + column].replace(",", "").split()
    return float(value) / (1000 if unit == "ms" else 1)


def draw(tables: str) -> str:
    times = {
        name: [seconds(tables, f"{LINK}, {row}: {name}", column) for *_, row, column in BARS]
        for name in WORKLOADS
    }
    scale, pitch = LONGEST / max(map(max, times.values())), BAR * (len(BARS) + 1)
    shapes = [f'<text x="12" y="22" font-weight="bold">{TITLE}</text>']
    for number, (label, colour, *_) in enumerate(BARS):
        side, line = (0, number) if number < NIX_BARS else (1, number - NIX_BARS)
        x, y = LEFT + 320 * side, 36 + 18 * line
        shapes += [rect(x, y, 12, colour), text(x + 18, y, label)]
    for place, (name, row) in enumerate(times.items()):
        top = TOP + pitch * place
        shapes.append(text(12, top, name))
        for number, (value, (_, colour, *_)) in enumerate(zip(row, BARS, strict=True)):
            y, length = top + BAR * number, round(value * scale)
            shapes += [rect(LEFT, y, length, colour), text(LEFT + length + 5, y, f"{value:.3g}")]
    size = f'width="{WIDTH}" height="{TOP + pitch * len(times)}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])


def rect(x: int, y: int, width: int, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width}" height="{BAR - 2}" fill="{colour}"/>'


def text(x: int, y: int, words: str) -> str:
    return f'<text x="{x}" y="{y + 11}">{words}</text>'
