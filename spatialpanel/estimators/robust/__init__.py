"""Covariances that allow for non-normal, heteroskedastic or dependent errors."""
