"""Our own files: decoding text, reading and writing grid files, and CSV tables and profiles."""
