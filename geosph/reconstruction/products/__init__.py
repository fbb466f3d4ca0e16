"""What is made from any field: labelled results, means, harmonics, gradients and tracks."""
