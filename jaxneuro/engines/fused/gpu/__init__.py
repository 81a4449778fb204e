"""A program as PTX, with one thread for each point."""
