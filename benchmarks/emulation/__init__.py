"""An SCF iteration on more workers than this machine has."""
