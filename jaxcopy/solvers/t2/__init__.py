"""The methods for T2, one in each file."""
