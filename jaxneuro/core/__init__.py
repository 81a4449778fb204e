"""What both the science and the machinery build on: parameters, statuses and errors."""
