"""The Cormack-Jolly-Seber model."""
