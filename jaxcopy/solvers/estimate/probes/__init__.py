"""For networks that mix slowly: the slowest modes exactly, and the others by random probes."""
