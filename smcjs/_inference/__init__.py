"""What all families share: fits, their errors, tests, summaries and comparisons."""
