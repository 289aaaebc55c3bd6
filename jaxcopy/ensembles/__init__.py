"""Many random networks at once: ensembles, and scans of them over a grid."""
