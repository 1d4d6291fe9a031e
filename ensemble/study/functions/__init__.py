"""Users' own Python functions: calling them, sending them to workers, and their random numbers."""
