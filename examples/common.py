"""What the examples share: their command line, and the choice between a real table and a simulated one."""

import argparse
from pathlib import Path

import pandas as pd


def parser(description, size, meaning, table=False, picture=None):
    """Return a parser with `--size`, and with an optional table and picture if the example has them."""
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if table:
        result.add_argument("path", nargs="?", help="the real table (default: simulated data)")
    if picture:
        result.add_argument("picture", nargs="?", default=picture, help="the picture to save (default: %(default)s)")
    result.add_argument("--size", type=count, default=size, help=f"{meaning} (default: %(default)s)")
    return result


def count(text):
    """Read a whole number that is 1 or more."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number, 1 or more, not {text!r}")
    return int(text)


def load(path, simulate, size, columns):
    """Return the table at `path`, which must have the `columns`. Without a path, return `simulate(size)`."""
    if path is None:
        print("These data are simulated. docs/examples.md says how to run the example on the real ones.\n")
        return simulate(size)
    remedy = "docs/examples.md says how to make the file. Without one, the example simulates its data."
    if not Path(path).is_file():
        raise SystemExit(f"There is no file {path}. {remedy}")
    table = pd.read_csv(path)
    lacking = [name for name in columns if name not in table]
    if lacking:
        raise SystemExit(f"{path} lacks the columns {', '.join(lacking)}. {remedy}")
    return table
