"""The physics: swing and droop dynamics, breakers, meters, and the process that runs them live."""
