"""The paper's model: lossless lines, constant voltages, and swing and droop dynamics."""
