"""Vectors, linear algebra and Newton's method for one point. Nothing here knows of models."""
