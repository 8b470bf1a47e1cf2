"""What a threshold is fitted to."""
