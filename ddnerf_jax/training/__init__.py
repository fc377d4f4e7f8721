"""State, the step, devices, checkpoints and the loop. Nothing here reads the command line."""
