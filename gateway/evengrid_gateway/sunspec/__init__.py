"""SunSpec over Modbus: finding a device's models, and what their points say and set. It knows no site."""
