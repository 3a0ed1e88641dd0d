"""The ten-dimensional cases of both papers in a cube of side 3. About 10 minutes.

In the papers' cube of side 10, even a site's nearest neighbour is all but uncorrelated with it.
"""

from benchmarks import gsps_tables, sps_tables

if __name__ == "__main__":
    for tables in (sps_tables, gsps_tables):
        tables.main(dimensions=[10], side=3)
