"""What `jit` does beyond numba's own ways: its cache of machine code, and shorter compilations.

Both rest on names that numba keeps private. Each checks for them, and otherwise leaves numba be.
"""
