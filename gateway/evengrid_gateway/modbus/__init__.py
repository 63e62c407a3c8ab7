"""Modbus as a transport: encodings, the port interface and connections. It knows no register map."""
