"""A dispatch of the lossless model, put back into its source and checked by an AC power flow."""
