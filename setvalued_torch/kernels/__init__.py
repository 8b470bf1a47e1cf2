"""Tensors in, tensors out: no state and no validation.

Start at `sets.label_sets`. It takes scores and a `recipe.Recipe`, and `paths.py` picks the kernels: those of `cpu/`,
of `triton/`, or of `portable/`, which states every result in plain tensor operations. These words recur:

- A row is one input's scores for all classes. It is unusable if it has NaN, +inf, or nothing but -inf.
- The floor is the labels that are in the set whatever the threshold. The cap is those that may be in it at all.
- Mass is a sum of probabilities. It is counted in integer units of 2⁻⁶⁰, so that sums are exact.
- A label's tail is its own mass plus that of all labels ranked below it.
- u is the random number in [0, 1) that APS and RAPS draw for each row.
"""
