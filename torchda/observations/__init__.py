"""Sensors, noise laws and measurements."""
