"""What a fit gives: summaries, predictions, checks, plots and storage."""
