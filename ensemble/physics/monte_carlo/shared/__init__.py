"""Monte Carlo by attempts for the option `share_clocks`, with a realization in each lane.

The members of a group share the moments at which a move is attempted, and each decides by its own
rates and its own random bits whether to accept it.
"""
