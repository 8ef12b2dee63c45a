"""Algebra that several recipes share."""
