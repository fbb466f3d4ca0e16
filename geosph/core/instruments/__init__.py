"""Reports of unequal quality: the offsets and the noise of networks, and what stated errors leave out."""
