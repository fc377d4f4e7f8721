"""Scenes on disk: their layouts, images and batches. Nothing here knows of models."""
