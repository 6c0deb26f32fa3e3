"""Structures and SPARC inputs, read as users save them."""
