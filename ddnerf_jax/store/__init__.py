"""A run's folder: its record, checkpoints, locks and events. Any trainer can keep its runs here."""
