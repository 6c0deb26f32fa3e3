"""Exact exchange on plain arrays: localised orbitals, the boxes of their pairs, and the operator that those make."""
