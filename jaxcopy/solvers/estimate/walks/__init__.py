"""For networks that mix fast: the hazard of merging, from short walks of two lineages."""
