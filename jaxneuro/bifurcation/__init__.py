"""Equilibria, periodic orbits, and where they change."""
