"""Run the code of the tutorials, and write its output and pictures back beside it.

    python docs/tools/tutorials.py [PAGE ...]

What a `python` block prints goes into a `text` block right after it. Each PNG file that the code saves is compressed
and put in the page's folder.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

TUTORIALS = Path(__file__).resolve().parents[1] / "tutorials"
CODE_AND_OUTPUT = re.compile(r"```python\n(?P<code>.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)
DOTS_PER_INCH = 80


def with_output(text: str) -> str:
    """Run the Python blocks of a page in order, and return the page with what each of them printed."""
    namespace: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return f"```python\n{block['code']}```\n" + (f"\n```text\n{output}\n```\n" if output else "")

    return CODE_AND_OUTPUT.sub(run, text)


def regenerate(page: Path) -> None:
    """Rewrite the output and the pictures of `page`, which is an absolute path."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with matplotlib.rc_context({"savefig.dpi": DOTS_PER_INCH}):
            text = with_output(page.read_text(encoding="utf-8"))
        pyplot.close("all")
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:
                few_colors = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
            few_colors.save(page.parent / picture.name, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or sorted(TUTORIALS.glob("*.md")):
        regenerate(Path(name).resolve())
        print(f"Regenerated {name}")
