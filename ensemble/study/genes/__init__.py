"""Genes as chains: their sequences, the tables that give them rates, and their faults."""
