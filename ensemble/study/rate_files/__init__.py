"""Rates from files, as people save them: text in columns, or NumPy's .npy."""
