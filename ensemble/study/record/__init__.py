"""What a store remembers of its study, and how that may grow."""
