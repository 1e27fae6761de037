"""From a design and its weights to estimates."""
