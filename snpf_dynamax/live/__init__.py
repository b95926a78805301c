"""Decoding from a rig: its messages in, and estimates out."""
