"""Tensors in, tensors out: no state and no validation. `sets.label_sets` is the way in."""
