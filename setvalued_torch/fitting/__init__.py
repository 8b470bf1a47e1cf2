"""What every fit shares: streams of batches, spilled rows, pooled processes, exact order statistics."""
