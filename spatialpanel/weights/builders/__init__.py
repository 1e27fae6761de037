"""Weights from polygons, points, attributes and other weights."""
