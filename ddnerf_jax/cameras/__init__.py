"""Lenses, rays, the scene's frame and camera paths. Nothing here knows of files or models.

Poses are camera-to-world with OpenGL axes: x right, y up, looking along -z. Pixel (x, y) counts
from the top left, and its centre is at (x + 0.5, y + 0.5).
"""
