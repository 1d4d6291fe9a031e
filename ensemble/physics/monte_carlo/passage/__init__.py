"""Monte Carlo by passage times, for chains that hop one way only.

Nothing behind a particle affects it, so the particles can be taken through the chain one after
another. A particle leaves a site an exponential wait after it has arrived there and the particle
ahead has made room. There are no rejections, and each lane has random numbers of its own.
"""
