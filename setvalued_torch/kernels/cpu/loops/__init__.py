"""Everything that Numba compiles. It takes NumPy arrays, allocates nothing, and runs without the GIL.

`rows` and `tiles` make sets, the first by the `search` for a set's end; `sums` and `losses` serve the noise and
the fits. Under them lie the `scans` of a row and the `units` of mass. All are written in `lanes`, sixteen numbers
at a time, and `jit` says how they are compiled.
"""
