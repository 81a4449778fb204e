"""Many steps: the steppers, event location, tangents, and the trackers of spikes and returns."""
