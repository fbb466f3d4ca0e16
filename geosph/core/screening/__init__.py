"""Finding the reports that the other stations contradict."""
