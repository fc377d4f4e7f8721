"""What kind of scene a capture is, and the frame and bounds that suit it."""
