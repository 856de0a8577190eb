"""Choosing vaccination schedules."""
