"""Starting a broker, with its access rules and certificates.

The embedded broker is our own, since no package does the job. amqtt 0.12 takes several times Mosquitto's CPU,
so on a busy machine its queue makes the consensus law ring. iotcore 0.4 stops routing for good after a topic
that begins with a non-ASCII letter. NATS refuses topics with spaces, which ids may hold.
"""
