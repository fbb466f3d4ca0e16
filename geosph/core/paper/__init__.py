"""The paper's exact sets, degrees and analysis."""
