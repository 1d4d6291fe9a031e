"""Exact continuous-time Monte Carlo of the four-rate model.

The realizations of a group run together, each in its own *lane*: one bit of a 64-bit word for
each site. They share the moments at which a move is attempted, and each decides by its own rates
and its own random bits whether to accept it.
"""
