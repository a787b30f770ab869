"""Capture data in memory, and the variables that they define."""
