"""Reports of unequal quality: stated errors, networks with offsets, and stations that are unlike the rest."""
