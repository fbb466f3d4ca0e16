"""Steps in stations' records: how they are found, how large they are, and how sure that is."""
