"""Fields give density and colour at samples, from networks and grids. They place no sample."""
