"""The keys and tables of a study file, and the checks on them."""
