"""What all solvers share: where a chain starts from, what is measured on it, and its signature."""
