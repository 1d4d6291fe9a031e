"""Whether a study's functions are still those that made its store."""
