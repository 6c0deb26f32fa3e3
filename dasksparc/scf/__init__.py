"""The self-consistent field: its loop, eigensolver, mixing and open shells."""
