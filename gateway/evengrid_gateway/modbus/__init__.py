"""Modbus as a transport: register encodings, the port interface and TCP. It knows no register map."""
