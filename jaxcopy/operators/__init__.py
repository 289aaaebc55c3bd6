"""How a matrix with a value on each link is stored, and the products with A and B on plain rates."""
