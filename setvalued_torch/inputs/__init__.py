"""What users pass, turned into checked values."""
