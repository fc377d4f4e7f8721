"""The browser viewer. Its scene is the normalised frame. It needs the `view` extra."""
