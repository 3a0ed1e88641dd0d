"""The satellite job from import to scores in a new process, with an empty compile cache and a full one. A minute."""

import os
import tempfile

from benchmarks.common import in_fresh_process, print_header, print_table, timed
from benchmarks.satellite import split


def stages():
    importing, grf = timed(__import__, "torchgrf")
    reading, ((x, y), (new, truth)) = timed(lambda: (split("train"), split("test")))
    fitting, posterior = timed(grf.fit, grf.RandomField(grf.Matern(0.5), "linear"), x, y, grf.Vecchia())
    predicting, _ = timed(lambda: grf.scores(posterior.predict(new, noise=True), truth))
    return importing, reading, fitting, predicting


if __name__ == "__main__":
    print_header()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        runs = {name: in_fresh_process(stages)[0] for name in ("empty", "full")}
    rows = [[name, *seconds, sum(seconds)] for name, seconds in runs.items()]
    print_table(["cache", "import (s)", "read", "fit", "predict and score", "all"], rows)
