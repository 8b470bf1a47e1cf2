"""What every fit shares: one pipeline over batches, pooled ranks, exact order statistics and the fitted state."""
