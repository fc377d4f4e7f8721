"""What a run hands to its user: scores, pictures and video."""
