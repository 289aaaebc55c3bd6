"""T2 by sampling, in memory proportional to the links: by walks or by probes."""
