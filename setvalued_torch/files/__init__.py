"""Tables, arrays, labels and names as users store them."""
