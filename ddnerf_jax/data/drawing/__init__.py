"""Which pixels a step trains on."""
