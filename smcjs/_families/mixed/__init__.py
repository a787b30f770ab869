"""Random effects: Laplace fits, MCMC and synchrony."""
