"""The one answer to each question about labelled input, whichever way it comes in."""
