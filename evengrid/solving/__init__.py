"""`solve` for a site."""
