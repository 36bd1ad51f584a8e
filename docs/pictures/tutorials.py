"""Runs the tutorials, and stores what they print and draw: python docs/pictures/tutorials.py [NAME...]"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from PIL import Image

HERE = Path(__file__).resolve().parent
# A block of code, and the block under it that shows what it prints.
_STEP = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def refresh(page: Path) -> None:
    names: dict[str, Any] = {"__name__": "tutorial"}

    def with_output(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(step[2], str(page), "exec"), names)
        printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        return f"{step[1]}\n```text\n{printed}```\n" if printed else step[1]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(_STEP.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")
        for drawn in Path().glob("*.png"):
            picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            picture.save(HERE / "tutorials" / drawn.name, optimize=True)


if __name__ == "__main__":
    for page in sorted((HERE.parent / "tutorials").glob("*.md")):
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            refresh(page)
