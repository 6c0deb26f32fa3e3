"""What can be asked of a structure: a file for each task, and the table of them in `catalogue`."""
