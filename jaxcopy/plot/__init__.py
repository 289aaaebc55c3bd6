"""Figures. Each function draws on the matplotlib axes `ax` that it is given, and returns them."""
