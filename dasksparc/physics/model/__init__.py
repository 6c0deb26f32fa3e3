"""One calculation with every choice made, and the defaults that make those choices."""
