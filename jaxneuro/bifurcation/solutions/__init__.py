"""Equilibria, periodic orbits and bifurcation points at one value of the parameters."""
