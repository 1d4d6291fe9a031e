"""Chains of any length with free-fermion rates, solved through their spin correlations."""
