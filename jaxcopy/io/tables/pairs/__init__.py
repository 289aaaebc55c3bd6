"""The shapes that observations on pairs take, besides a square."""
