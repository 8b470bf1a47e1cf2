"""Everything that Numba compiles. It takes NumPy arrays, allocates nothing, and runs without the GIL.

| file | holds |
| --- | --- |
| `rows`, `tiles` | the loops that make sets: one row at a time, or sixteen short rows at a time |
| `sums`, `losses` | the loops for the noise and for the fits of rules; for the fits of scalings |
| `search`, `scans`, `units` | their subroutines: where a set ends; single passes over a row; exact sums of mass |
| `lanes`, `memory` | the vector type that all of them are written in; its loads and stores |
| `jit` | how they are compiled and cached |
"""
