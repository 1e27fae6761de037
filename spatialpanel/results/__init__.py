"""From estimates to summaries, tests, impacts and predictions."""
