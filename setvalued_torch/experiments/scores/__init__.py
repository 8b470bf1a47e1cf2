"""Read anybody's scores and labels: .npz, .npy, .pt or CSV."""
