"""From formulas and variables to the coded arrays of the core."""
