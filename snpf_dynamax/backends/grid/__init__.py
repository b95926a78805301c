"""Exact filtering on a regular grid."""
