"""How a stack is cut into windows and tiles, and reading the samples under them."""
