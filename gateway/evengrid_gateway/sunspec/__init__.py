"""SunSpec over Modbus: finding a device's models, reading their points, and using their controls."""
