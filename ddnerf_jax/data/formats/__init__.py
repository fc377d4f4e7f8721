"""The files that layouts are made of, and the record that every layout returns."""
