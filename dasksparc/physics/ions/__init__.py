"""Pseudopotentials as the grid sees them, and the atoms that carry them."""
