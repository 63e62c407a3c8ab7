"""MATPOWER cases, and as much MATLAB as they need."""
