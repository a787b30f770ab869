"""Step 1 of reading: bytes to tables of cells. A module for each format."""
