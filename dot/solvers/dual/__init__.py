"""Gradient methods on the dual of regularised transport."""
