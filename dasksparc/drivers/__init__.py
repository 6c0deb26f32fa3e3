"""The loops: self-consistency, relaxation, dynamics and vibrations."""
