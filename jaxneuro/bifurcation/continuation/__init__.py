"""Follows solutions as parameters change: predictor, corrector and test functions."""
