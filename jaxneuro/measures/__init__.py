"""`Observe`, which follows an orbit, and the measures that it feeds."""
