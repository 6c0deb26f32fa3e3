"""The SPARC method on plain arrays, in atomic units. Nothing here knows Dask."""
