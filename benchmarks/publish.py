"""Run a benchmark, and put the tables that it prints in the places that the manual marks for them."""

import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
TABLE = r"(?:^\|.*\n)+"


def published(page, name, output):
    """The page with each table under a comment `<!-- name -->` replaced by the next one in the output."""
    place = re.compile(rf"(<!-- {re.escape(name)} -->\n\n){TABLE}", re.MULTILINE)
    tables = re.findall(TABLE, output, re.MULTILINE)
    if len(tables) != len(place.findall(page)):
        sys.exit(f"{name} printed {len(tables)} tables. Put <!-- {name} --> above as many in its page.")
    return place.sub(lambda found: found[1] + tables.pop(0), page)


if __name__ == "__main__":
    command = [sys.executable, "-m", f"benchmarks.{sys.argv[1]}", *sys.argv[2:]]
    output = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    print(output)
    page = DOCS / ("papers.md" if sys.argv[1].startswith("papers.") else "benchmarks.md")
    page.write_text(published(page.read_text(encoding="utf-8"), " ".join(sys.argv[1:]), output), encoding="utf-8")
