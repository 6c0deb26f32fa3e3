"""Norm-conserving pseudopotentials: their files, their atoms and their generation."""
