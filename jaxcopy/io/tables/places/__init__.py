"""Tables that say where things are: their `columns`, the two `axes` among those, and cells of `angles`."""
