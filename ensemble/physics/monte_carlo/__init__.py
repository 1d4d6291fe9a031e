"""Exact continuous-time Monte Carlo of any list of local moves.

`simulation.simulate` takes cells, each of which is one realization at one point of a sweep. It asks
`choice.choose` for the `Sampler` of each, and turns the sums that the samplers return into
observables. The samplers are in `passage`, `attempts`, `events` and `shared`.

Up to 64 cells run together, each in its own *lane*: one bit of a word for each site and species.
"""
