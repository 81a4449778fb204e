"""The analyses that follow an orbit, and the loop that feeds the measures."""
