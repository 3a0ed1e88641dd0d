"""What the examples print for the real data. Name one of them. The slowest takes about 3 minutes."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import DATA, print_header, print_table

FOLDER = Path(__file__).parents[1] / "examples"
NUMBER = r" +(-?\d[\d,]*\.?\d*)"
# The file and the flags, the header of the table, and the pattern of its rows in the example's output.
EXAMPLES = {
    "jason3": (
        ["jason3.csv.gz"],
        ["kernel", "RMSE (m/s)", "CRPS", "its standard error", "95% coverage", "seconds a fold"],
        rf"^(space alone|space and time|two scales) +\S+{NUMBER * 5}$",
    ),
    "lidar": (
        ["lidar.csv.gz"],
        ["estimator", "exact negative log-likelihood"],
        rf"^Exact negative log-likelihood, (.+):{NUMBER}$",
    ),
    "jura": (
        ["jura.csv"],
        ["model", "MAE (mg/kg)", "95% coverage"],
        rf"^(.+): MAE{NUMBER} mg/kg, 95% coverage{NUMBER}$",
    ),
    "multitask": (
        ["sarcos.csv.gz", "--size", "4449"],
        ["model", "RMSE", "CRPS", "95% coverage", "seconds"],
        rf"^(shared network|independent fields|variational){NUMBER * 4}$",
    ),
    "ozone": (
        ["ozone2.csv.gz"],
        ["model", "RMSE", "CRPS", "95% coverage"],
        rf"^(.+), held out:(?=.*'rmse':{NUMBER})(?=.*'crps':{NUMBER})(?=.*'coverage':{NUMBER})",
    ),
}


def table(name):
    (file, *flags), header, row = EXAMPLES[name]
    with tempfile.TemporaryDirectory() as folder:  # For the picture.
        command = [sys.executable, FOLDER / f"{name}.py", (DATA / file).resolve(), *flags]
        output = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    print(output, file=sys.stderr)
    rows = re.findall(row, output, re.MULTILINE)
    if not rows:
        sys.exit(f"No line of the output of {name}.py matches its pattern in {Path(__file__).name}.")
    print_table(header, [[label, *map(shortened, cells)] for label, *cells in rows])


def shortened(number):
    """Three significant digits, where the example prints more than three decimals."""
    return float(number) if len(number.partition(".")[2]) > 3 else number


if __name__ == "__main__":
    print_header()
    for name in sys.argv[1:] or EXAMPLES:
        table(name)
