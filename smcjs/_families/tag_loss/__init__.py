"""Survival when a collar can fall off (Kremers 1984)."""
