"""What all solvers share: a chain as a list of local moves, its start, and what is measured."""
