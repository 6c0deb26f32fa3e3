"""The finite-difference grid, and functions on it: stencils, radial tables, harmonics and Poisson's equation."""
