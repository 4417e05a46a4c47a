"""This module draws the README's chart from the tables that a run printed."""

import re

from harness.testbed import Failure

WORKLOADS = ("jq", "python", "git", "gcc")
# Each bar has a label, a colour, and the table, row and column that hold its time.
SHELL_SHAPE = "100 Mbit/s, shell shape"
BARS = (
    ("Nix, fetching the whole environment", "#8c959f", "listings", SHELL_SHAPE, 1),
    ("narfs, ordinary cache with listings", "#54aeff", "listings", SHELL_SHAPE, 0),
    ("narfs, published cache", "#0969da", "published", SHELL_SHAPE, 0),
    ("narfs, any cache and a bundle", "#1a7f37", "bundles", SHELL_SHAPE, 0),
)
TITLE = "Seconds from an empty cache to the output, with 18 packages on PATH, at 100 Mbit/s"
WIDTH, LEFT, LONGEST, BAR, TOP = 720, 70, 590, 15, 84


def seconds(tables: str, group: str, row: str, column: int) -> float:
    table = tables.partition(f"### {group}\n")[2].partition("###")[0]
    found = re.search(rf"^\| {re.escape(row)} \| (.*?) \| (.*?) \|", table, re.MULTILINE)
    if not found:
        raise Failure(f"the chart needs the row '{row}' of the group {group}")
    value, unit = found[1 + column].replace(",", "").split()
    return float(value) / (1000 if unit == "ms" else 1)


def draw(tables: str) -> str:
    times = {
        name: [seconds(tables, group, f"{row}: {name}", column) for *_, group, row, column in BARS]
        for name in WORKLOADS
    }
    scale, pitch = LONGEST / max(map(max, times.values())), BAR * (len(BARS) + 1)
    shapes = [f'<text x="12" y="22" font-weight="bold">{TITLE}</text>']
    for number, (label, colour, *_) in enumerate(BARS):
        x, y = LEFT + 280 * (number // 2), 36 + 18 * (number % 2)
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
