"""What a run hands to its user: metrics, images and video."""
