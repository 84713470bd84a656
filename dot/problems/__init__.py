"""Checked, immutable descriptions of what to solve."""
