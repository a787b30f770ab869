"""Models and their results, in the manner of statsmodels."""
