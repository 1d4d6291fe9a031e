"""Where workers come from.

Each module gives a context manager that turns a `Need` into a `Pool`.
"""
