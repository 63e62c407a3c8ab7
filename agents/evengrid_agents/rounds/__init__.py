"""The protocol that carries solves over a tree. A law brings the computation, as a `solve.Arithmetic`."""
