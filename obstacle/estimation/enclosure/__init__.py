"""Interval arithmetic for the user's data: what they can be anywhere in a simplex or a box."""
