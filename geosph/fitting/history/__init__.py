"""Each station's normals, noise and scale: learned from a whole series, and applied to any slices."""
