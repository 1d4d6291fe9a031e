"""How kernels are compiled: the decorators, the vector types and the cache of machine code.

`cache` rests on names that numba keeps private. It checks for them, and otherwise leaves numba be.
"""
