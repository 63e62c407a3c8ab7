"""What is said over MQTT: the topics, the messages and their bytes."""
