"""The views of a study: text, CSV, and one HTML page with figures."""
