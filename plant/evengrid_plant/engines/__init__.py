"""The physics: from injections and breaker states to flows, voltages and frequency."""
