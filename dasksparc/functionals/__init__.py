"""What the name of a functional means, and the library that evaluates it."""
