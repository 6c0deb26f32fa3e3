"""Independent calculations side by side, each on as many workers as its size can use."""
