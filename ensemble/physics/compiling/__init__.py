"""How kernels are compiled: the decorators, the vector types and the cache of machine code.

`cache` and `shortcuts` rest on names that numba keeps private. Each checks for them, and otherwise
leaves numba be.
"""
