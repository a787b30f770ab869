"""Work that spans models or needs none: tests of fit, model sets and study design."""
