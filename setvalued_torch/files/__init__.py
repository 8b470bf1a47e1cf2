"""Tables, arrays, labels and names as users store them. The entry point is `score_file.read_scores`."""
