"""Measurements of quality, speed and memory. They are not part of the package."""
