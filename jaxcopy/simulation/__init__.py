"""Random histories, forward and backward in time, and T2 estimated from them."""
