"""Choosing among models and weights: each call fits several, and tabulates them."""
