"""The ten-dimensional case of `sps_tables` in a cube of side 3. About 10 minutes.

In the paper's cube of side 10, even a site's nearest neighbour is all but uncorrelated with it.
"""

from benchmarks.sps_tables import main

if __name__ == "__main__":
    main(dimensions=[10], side=3)
