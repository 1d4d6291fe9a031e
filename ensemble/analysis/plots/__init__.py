"""Figures of a store: `request` says what is wanted, `panels` chooses how, and the rest draw."""
