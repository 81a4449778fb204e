"""Finds the parameters at which an analysis meets a target."""
