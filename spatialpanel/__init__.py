"""Spatial panel econometrics from an R-style formula."""
