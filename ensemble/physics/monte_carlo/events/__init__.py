"""Monte Carlo by Gillespie's method, for chains on which most attempts would fail."""
