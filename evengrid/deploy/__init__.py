"""Putting a grid on containers and hosts: a folder of its own for every service."""
