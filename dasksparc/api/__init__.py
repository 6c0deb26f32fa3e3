"""The calculations that Python users call."""
