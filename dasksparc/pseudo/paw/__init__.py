"""Data sets for the projector augmented-wave method (PAW): their content, their files, and how they are made."""
