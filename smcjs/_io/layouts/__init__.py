"""Step 2 of reading: a table to its layout. A module for each layout."""
