"""The reduction of the pair equation to N unknowns."""
