"""Runs as tables and figures. Only the modules that draw import matplotlib."""
