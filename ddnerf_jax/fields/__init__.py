"""Flax modules from samples to raw density and colour. They do not place the samples."""
