"""From formula text to a model specification, and on to design matrices."""
