"""Weakly coupled oscillators: interaction functions and travelling waves."""
