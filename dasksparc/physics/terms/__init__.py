"""The terms of the energy, each in a file with its formula, its energy, its potential or operator, and its force."""
