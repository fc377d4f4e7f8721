"""From an image's file to its pixels: decoding, colour, masks and size."""
