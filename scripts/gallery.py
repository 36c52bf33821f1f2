"""Runs the demos, and makes the pictures of their index and of the README from theirs."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

TOP = Path(__file__).parents[1]
WIDTH, COLOURS = 800, 256
ROWS = re.findall(
    r"\]\(\.\./demos/(\w+)\.py\).*\]\((demos/(\w+\.png))\)", (TOP / "docs" / "demos.md").read_text()
)
# For the README: a picture, its columns and rows of panels, and the column to take from the top row
PANELS = [
    ("cylinder", 1, 2, 0),
    ("gold_wire", 2, 2, 0),
    ("le1", 2, 1, 0),
    ("front_default", 2, 2, 1),
]


def run(demo: str, picture: str) -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.check_call([sys.executable, TOP / "demos" / f"{demo}.py"], cwd=folder)
        image = Image.open(Path(folder, "output", picture)).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    return image


def overview() -> Image.Image:
    panels = []
    for name, columns, rows, column in PANELS:
        image = Image.open(TOP / "docs" / "demos" / f"{name}.png")
        width = image.width // columns
        panels.append(image.crop((column * width, 0, (column + 1) * width, image.height // rows)))
    size = sum(panel.width for panel in panels), max(panel.height for panel in panels)
    strip, left = Image.new("RGB", size, "white"), 0
    for panel in panels:
        strip.paste(panel.convert("RGB"), (left, 0))
        left += panel.width
    return strip


if __name__ == "__main__":
    for demo, target, picture in ROWS:
        if demo in (sys.argv[1:] or [demo]):
            run(demo, picture).quantize(COLOURS).save(TOP / "docs" / target, optimize=True)
    overview().save(TOP / "docs" / "overview.png", optimize=True)
