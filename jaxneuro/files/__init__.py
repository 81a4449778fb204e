"""Requests, as people write them in sweep files and on the command line."""
