"""Monte Carlo by attempts at fixed rates (uniformization), with one stream for each realization.

An attempt is a place and a binary digit, of which digit k is drawn with the chance 2^-k. The move
that fits there is made if that digit of rate/clock is 1. So a cell needs no random numbers beyond
the stream, and has the same trajectory alone as abreast of other points of the sweep.
"""
