"""Exact continuous-time Monte Carlo of any list of local moves.

Up to 64 realizations run together, each in its own *lane*: one bit of a word for each site and
species. On chains that hop one way only, the lanes share nothing (see `passage`). On others, the
members of a group share the moments at which a move is attempted, and each decides by its own rates
and its own random bits whether to accept it.
"""
