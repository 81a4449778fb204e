"""A flow's equations as the solver sees them, and what can be read off their traced form."""
