"""The choice of `burn_in` and `duration` by a pilot run, for those that are "auto"."""
