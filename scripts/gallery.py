"""Runs the demos, and puts a small copy of each one's picture into docs/demos/."""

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

if __name__ == "__main__":
    for demo, target, picture in ROWS:
        if demo in (sys.argv[1:] or [demo]):
            with tempfile.TemporaryDirectory() as folder:
                subprocess.check_call([sys.executable, TOP / "demos" / f"{demo}.py"], cwd=folder)
                image = Image.open(Path(folder, "output", picture)).convert("RGB")
                image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
                image.quantize(COLOURS).save(TOP / "docs" / target, optimize=True)
