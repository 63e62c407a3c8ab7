"""MQTT: topics, messages, the reconnecting link, and starting a broker with its access rules."""
