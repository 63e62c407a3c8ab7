"""Whom a TLS connection trusts, and why a certificate or a handshake failed."""
