"""Maps and flows, and the steppers that follow their orbits."""
