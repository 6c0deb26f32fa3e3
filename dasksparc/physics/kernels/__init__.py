"""The few hot loops, compiled by numba. All are serial and release the GIL."""
