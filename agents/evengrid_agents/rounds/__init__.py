"""The protocol that carries solves over a tree. It does no arithmetic; a law brings that.

`election` finds each bus's place, `states` names what one solve goes through, `solve` takes one bus
through it, and `rounds` begins the next. `arithmetic` is what a law must offer.
"""
