"""Rescale logits so that their probabilities can be believed."""
