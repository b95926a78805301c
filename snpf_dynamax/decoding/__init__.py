"""The parts of the decoder: encoders and motion fitted to tracking, and their selection."""
