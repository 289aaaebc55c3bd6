"""Networks: their storage, their products with blocks of vectors, and their generators."""
