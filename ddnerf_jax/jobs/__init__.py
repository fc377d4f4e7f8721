"""Whole jobs, as the library and the command line offer them: train, evaluate, render a video."""
